# @package _global_
# Baseline: residual RAKI, a linear kernel with small networks beside it.
defaults:
  - override /sampling: equispaced
method:
  name: residual_raki
  _target_: mrirecon.methods.raki.Raki
  network: cnn  # linear is its control: the same loss and layers without the ReLUs
  ensemble: 1  # average this many independent fits, and store their spread
  residual: true
  steps: ${preset:300,2000}
  optimiser: ${preset:soap,adam}
  learning_rate: ${preset:1.0e-2,1.0e-3}
  final_rate: ${preset:0.05,1}  # the share of the learning rate at which its cosine ends
  features: ${preset:16,32}
  bottleneck: 8
  initial_spread: ${preset:0.03,0.1}
  turn_phase: ${preset:true,false}  # give the calibration lines a random phase at each step
  level_patches: ${preset:true,false}  # divide each patch's error by its size, so that the dim ones count too
