# @package _global_
# Baseline: a coordinate network that interpolates k-space (INK).
defaults:
  - override /sampling: golden
method:
  name: kspace_inr
  _target_: mrirecon.methods.kspace_inr.KspaceInr
  steps: ${preset:600,3500}  # the paper's 500 passes over the samples
  learning_rate: ${preset:3.0e-4,1.0e-4}
  optimiser: ${preset:soap,adam}
  batch_size: 4096
  width: ${preset:64,256}
  bands: ${preset:8,20}
  mixed_precision: true  # bfloat16, where the hardware has it
