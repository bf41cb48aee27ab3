# @package _global_
# Radial: spokes at random angles.
R: 8
sampling:
  name: random
  _target_: mrirecon.sampling.radial.Radial
  R: ${R}
  scheme: random
  angle_range: [0, 180]  # degrees
  spokes: null  # in place of R; for a stack of stars, in each plane
  geometry: sphere  # of a 3D scan: sphere, or stack for a stack of stars
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
