# @package _global_
# Interleaved spiral arms; in 3D, a stack of them.
R: 4
sampling:
  name: spiral
  _target_: mrirecon.sampling.spiral.Spiral
  R: ${R}
  arms: 8
  density: variable  # a fully sampled centre, and turns that spread towards the edge; or uniform
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
