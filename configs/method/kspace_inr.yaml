# @package _global_
# Baseline: a coordinate network that interpolates k-space (INK).
defaults:
  - override /sampling: golden
method:
  name: kspace_inr
  _target_: mrirecon.methods.kspace_inr.KspaceInr
  ensemble: 1  # average this many independent fits, and store their spread
  network: ${preset:relu,sine}  # two ReLU layers on Gaussian Fourier features, or the NeRF paper's Table III
  steps: ${preset:800,3500}  # the paper's 500 passes over the samples
  optimiser: ${preset:soap,adam}
  learning_rate: ${preset:5.0e-3,2.0e-4}
  batch_size: ${preset:2048,4096}
  width: ${preset:128,256}
  bands: 20  # of the sine network's positional encoding
  coordinate_gain: ${preset:0.5,0.5}  # the factor on its plain coordinates, in image sizes
  band_gain: ${preset:1.5,1.5}  # the factor on its bands
  mixed_precision: ${preset:true,false}  # bfloat16, where the hardware has it
