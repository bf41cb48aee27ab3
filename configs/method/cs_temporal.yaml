# @package _global_
# Baseline for a series: total variation along time, which on spokes is GRASP.
defaults:
  - override /sampling: golden
method:
  name: cs_temporal
  _target_: mrirecon.methods.dynamic_cs.CsTemporal
  weight: 0.0005  # λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.12
  spatial_share: 0.15  # of that weight, for the total variation within each frame; 0 is GRASP as published
  iterations: 120
  keep_measured: true  # put Cartesian samples back in every coil
