# @package _global_
# Cartesian: the Poisson disc that an SKM-TEA file stores for this R.
R: 6
sampling:
  name: stored
  _target_: mrirecon.sampling.stored.Stored
  R: ${R}
