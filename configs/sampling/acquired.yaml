# @package _global_
# The file's own samples. R above 1 thins a radial scan.
R: 1
sampling:
  name: acquired
  _target_: mrirecon.sampling.acquired.Acquired
  R: ${R}
