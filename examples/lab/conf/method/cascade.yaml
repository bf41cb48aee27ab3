# @package _global_
# A small unrolled network. With the line above, a file can set any group's keys.
defaults:
  - override /sampling: denser_centre
method:
  _target_: lab.Cascade
  stages: ${preset:4,10}
training:
  steps: 300
  learning_rate: 5.0e-3
