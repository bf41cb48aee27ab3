# @package _global_
# Cartesian: every R-th line, and acs lines in the centre.
R: 4
acs: 24
sampling:
  name: equispaced
  _target_: mrirecon.sampling.cartesian.Equispaced
  R: ${R}
  acs: ${acs}
  through: centre  # the equispaced lines include the centre line, or the first
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
