# @package _global_
# Baseline: SENSE by conjugate gradients, with Tikhonov damping.
defaults:
  - override /sampling: equispaced
method:
  name: sense
  _target_: mrirecon.methods.sense.Sense
  weight: 0.001  # λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.5
  iterations: 40
  keep_measured: true  # put Cartesian samples back in every coil
