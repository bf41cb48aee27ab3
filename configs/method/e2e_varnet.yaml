# @package _global_
# Baseline: the end-to-end variational network. checkpoint= also takes a state dict of fastMRI's VarNet.
defaults:
  - override /sampling: equispaced
method:
  name: e2e_varnet
  _target_: mrirecon.methods.e2e_varnet.E2eVarNetMethod
  cascades: ${preset:8,12}
  width: ${preset:8,18}  # of each U-Net's first level
  pools: ${preset:2,4}
  maps_width: ${preset:4,8}  # the same for the U-Net of the coil maps
  maps_pools: ${preset:2,4}
  neutral_start: ${preset:true,false}  # each U-Net adds a correction, which starts at zero
  keep_measured: false  # put the samples back in every coil
training:
  epochs: ${preset:null,50}
  minutes: ${preset:2.5,null}
  learning_rate: ${preset:3.0e-3,3.0e-4}
  final_rate: ${preset:0.01,0.1}
  warmup: ${preset:0.02,0}
  beta2: ${preset:0.99,0.999}
  crop: ${preset:48,null}
  reuse: ${preset:4,1}
  augment: ${preset:true,false}
  mixed_precision: false
