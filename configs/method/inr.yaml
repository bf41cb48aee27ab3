# @package _global_
# Baseline: INFusion's coordinate network, alone or with wavelet sparsity.
defaults:
  - override /sampling: poisson
method:
  name: inr
  _target_: mrirecon.methods.inr.Inr
  regulariser: wavelet  # or none
  steps: ${preset:180,8000}
  optimiser: ${preset:soap,adam}
  learning_rate: ${preset:1.0e-2,1.0e-3}
  final_rate: ${preset:0.02,1}  # the share of the learning rate at which its cosine ends
  coupling: ${preset:0.005,null}  # ties the network to a free image that carries the loss; null fits the network directly
  pixel_share: 0.45  # when coupled, the network sees this share of the pixels a step, in batches
  batch_size: 3072
  layers: ${preset:3,4}  # hidden ones
  width: ${preset:128,256}
  features: ${preset:256,128}
  frequency_scale: ${preset:null,9}  # cycles per field of view; null is a sixteenth of the image size
  form: hybrid  # in 3D: hybrid returns a z column for each y and x; coordinates takes all three
  hybrid_width: ${preset:256,3200}
  wavelet: ${preset:haar,db3}
  wavelet_weight: ${preset:0.002,0.006}  # λ = √(wavelet_weight² + (wavelet_noise_weight · noise level)²)
  wavelet_noise_weight: ${preset:0.17,0}
  keep_measured: ${preset:true,false}  # put Cartesian samples back in every coil
  mixed_precision: true  # bfloat16, where the hardware has it
