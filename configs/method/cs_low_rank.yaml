# @package _global_
# Baseline for a series: locally low rank.
defaults:
  - override /sampling: golden
method:
  name: cs_low_rank
  _target_: mrirecon.methods.dynamic_cs.CsLowRank
  weight: 0.0005  # λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.09
  block: 6  # pixels on a side
  iterations: 100
  keep_measured: true  # put Cartesian samples back in every coil
