# @package _global_
# Baseline: RAKI, which interpolates k-space with small networks.
defaults:
  - override /sampling: equispaced
method:
  name: raki
  _target_: mrirecon.methods.raki.Raki
  ensemble: 1  # average this many independent fits, and store their spread
  residual: false
  steps: ${preset:400,1000}
  optimiser: ${preset:soap,adam}
  learning_rate: ${preset:1.0e-2,3.0e-3}
  final_rate: ${preset:0.05,1}  # the share of the learning rate at which its cosine ends
  features: ${preset:16,32}
  bottleneck: 8
  initial_spread: ${preset:0.03,0.1}
  linear_start: ${preset:true,false}  # pair the units, so that each network starts as a linear kernel
  turn_phase: ${preset:true,false}  # give the calibration lines a random phase at each step
  noise_weight: ${preset:1,0}  # add this many times the scan's noise to the sources, as grappa's does
