# @package _global_
# Baseline: compressed sensing with total variation.
defaults:
  - override /sampling: golden
method:
  name: cs_tv
  _target_: mrirecon.methods.compressed_sensing.CsTotalVariation
  weight: 0.002  # λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.17
  iterations: 120
  keep_measured: true  # put Cartesian samples back in every coil
