# @package _global_
# Baseline: MoDL, a trained denoiser in turns with conjugate gradients.
defaults:
  - override /sampling: equispaced
method:
  name: modl
  _target_: mrirecon.methods.modl.Modl
  layers: 5
  width: ${preset:32,64}
  batch_norm: ${preset:false,true}
  unrolls: ${preset:6,10}
  iterations: ${preset:4,10}  # of conjugate gradients in each
  neutral_start: ${preset:true,false}  # the denoiser starts by changing nothing, and each solve starts from its output
  sense_iterations: ${preset:10,0}  # before the first unroll; 0 starts from the zero-filled image
  keep_measured: false  # put Cartesian samples back in every coil
training:
  epochs: ${preset:null,50}
  minutes: ${preset:2.5,null}
  learning_rate: ${preset:2.0e-3,1.0e-3}
  final_rate: ${preset:0.01,1}
  warmup: ${preset:0.02,0}
  beta2: ${preset:0.99,0.999}
  crop: ${preset:40,null}
  reuse: ${preset:6,1}
  augment: ${preset:true,false}
