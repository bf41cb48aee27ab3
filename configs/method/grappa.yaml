# @package _global_
# Baseline: GRAPPA.
defaults:
  - override /sampling: equispaced
method:
  name: grappa
  _target_: mrirecon.methods.grappa.Grappa
  readout_points: 5
  window: null  # lines around a target whose sampled ones are sources; null takes the nearest on each side
  weight: 0.005  # Tikhonov, as in pygrappa
  noise_weight: 2  # more of it, as if the sources held this many times the scan's noise
