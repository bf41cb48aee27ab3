# @package _global_
# The variational network, trained on a data set.
defaults:
  - override /sampling: equispaced
method:
  name: varnet
  _target_: mrirecon.methods.varnet.VarNet
  stages: ${preset:8,10}
  filters: ${preset:16,48}
  kernel_size: ${preset:5,11}
  knots: 31  # Gaussians in each activation
  response_range: ${preset:0.3,1.0}  # which they span
  shrinkage: ${preset:0.004,null}  # start as a denoiser with this threshold; null starts from random filters
  sense_iterations: ${preset:15,0}  # before the first stage; 0 starts from the zero-filled image
  epsilon: ${preset:1.0e-6,1.0e-12}  # smooths the magnitude in the loss
  keep_measured: false  # put Cartesian samples back in every coil
training:
  epochs: ${preset:null,1000}
  minutes: ${preset:2.5,null}
  batch_size: ${preset:1,10}
  optimiser: ${preset:adam,iipg}
  learning_rate: 4.0e-3
  crop: ${preset:40,null}
  reuse: ${preset:6,1}
  augment: ${preset:true,false}
  mixed_precision: false
