# @package _global_
# The file's own samples. R above 1 thins a radial scan.
R: 1
sampling:
  name: acquired
  _target_: mrirecon.sampling.acquired.Acquired
  R: ${R}
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
