# @package _global_
# Cartesian: the mask in a file.
sampling:
  name: mask
  _target_: mrirecon.sampling.from_files.MaskFile
  path: null  # FILE or FILE:VARIABLE of 0 and 1, centred: the shape of k-space, or one value for each line along x
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
