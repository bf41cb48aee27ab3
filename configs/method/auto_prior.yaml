# @package _global_
# Trains a prior for auto on images, and scores it by auto.
defaults:
  - override /sampling: equispaced
method:
  name: auto_prior
  _target_: mrirecon.methods.auto.training.AutoPrior
  channels: [48, 96, 128]  # of a new network's levels
  start_path: null  # a prior to go on from: a checkpoint, a run's folder, shipped, or heads
  keep_measured: true  # put Cartesian samples back in every coil
coils:
  crop: 0
training:
  minutes: 2.5
  optimiser: muon
  learning_rate: 1.5e-3
  final_rate: 0.005
  warmup: 0.005
  augment: false  # it varies its images itself
  validation_slices: 32
  mixed_precision: true
