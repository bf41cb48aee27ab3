# @package _global_
# Baseline: the inverse FFT, or density-compensated gridding.
defaults:
  - override /sampling: golden
method:
  name: zero_filled
  _target_: mrirecon.methods.zero_filled.ZeroFilled
