# @package _global_
# Cartesian: the Poisson disc that an SKM-TEA file stores for this R.
R: 6
sampling:
  name: stored
  _target_: mrirecon.sampling.stored.Stored
  R: ${R}
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
