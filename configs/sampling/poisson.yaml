# @package _global_
# Cartesian: a Poisson disc with a square centre; in 3D, across the readout.
R: 8
acs: 20
sampling:
  name: poisson
  _target_: mrirecon.sampling.cartesian.Poisson
  R: ${R}
  acs: ${acs}
  density: variable  # or uniform
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
