# @package _global_
# Adapts auto's prior to a folder of undersampled scans, with no references.
defaults:
  - override /sampling: acquired
method:
  name: auto_adapt
  _target_: mrirecon.methods.auto.adaptation.AutoAdapt
  start_path: shipped  # or another prior: a checkpoint, or a run's folder
  keep_measured: true  # put Cartesian samples back in every coil
coils:
  crop: 0
training:
  minutes: 10
  learning_rate: 3.0e-5
  warmup: 0.05
  average: 0.98
  augment: false
  reuse: 4
  split: [0.7, 0.2, 0.1]
  mixed_precision: true
