# @package _global_
# Baseline: a coordinate network that interpolates k-space (INK).
defaults:
  - override /sampling: golden
method:
  name: kspace_inr
  _target_: mrirecon.methods.kspace_inr.KspaceInr
  ensemble: 1  # average this many independent fits, and store their spread
  network: ${preset:gaussian,sine}  # sine is the NeRF paper's Table III; gaussian and relu take Fourier features; pixels is the control
  steps: ${if:${equal:${.network},pixels},30,${preset:1200,3500}}  # 3,500 are the paper's 500 passes over the samples
  optimiser: ${preset:soap,adam}
  learning_rate: ${for_own_network:${preset:5.0e-3,2.0e-4}}
  batch_size: ${preset:1024,4096}
  width: ${preset:128,256}
  bands: 20  # of the sine network's positional encoding
  envelope_power: ${preset:0.6,1}  # the samples are divided by this power of their mean size at each radius
  subdivision: ${preset:4,1}  # points for each sample, interpolated along its spoke
  reach: ${preset:1.7,null}  # cycles from the nearest sample at which the result has faded to zero; null keeps all
  mixed_precision: false  # bfloat16, where the hardware has it
