# @package _global_
# Generalized INR: one trained coordinate network for several accelerations.
defaults:
  - override /sampling: equispaced
method:
  name: generalized_inr
  _target_: mrirecon.methods.generalized_inr.GeneralizedInr
  inputs: ${preset:combined,coils}  # correct one SENSE image, or predict every coil
  sense_iterations: 15  # for inputs=combined
  positional_encoding: true  # this and the next two are the paper's ablations
  scale_embedding: true
  phase_prediction: true
  encoder_channels: ${preset:32,64}
  encoder_blocks: ${preset:3,5}
  kernel_size: ${preset:3,5}
  patch: ${preset:2,1}  # the encoder works on squares of this side
  features: ${preset:16,128}
  frequencies: ${preset:4,128}
  width: ${preset:32,256}
  layers: ${preset:3,7}
  skips: ${preset:[2],[3,6]}  # the layers, from 0, that see the input again
  keep_measured: false  # put the samples back in every coil
  revision: 2  # 1 is mrirecon 0.1.0's, whose encoder sees a combined image's phase; a checkpoint brings its own
training:
  steps: ${preset:null,100000}
  minutes: ${preset:2.5,null}
  batch_size: ${preset:1,2}
  optimiser: ${preset:adam,amsgrad}
  learning_rate: ${preset:2.0e-3,1.0e-3}
  final_rate: ${preset:0.01,1.0e-5}
  warmup: ${preset:0.02,0}
  accelerations: [4, 5, 6]
  crop: ${preset:48,null}
  reuse: ${preset:6,1}
  augment: ${preset:true,false}
  validations: ${preset:10,100}
