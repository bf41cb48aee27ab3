# @package _global_
# Cartesian, for a series: variable-density lines in a golden-ratio order; R counts the centre too.
R: 8
acs: 4
sampling:
  name: golden_lines
  _target_: mrirecon.sampling.cartesian.GoldenLines
  R: ${R}
  acs: ${acs}
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
