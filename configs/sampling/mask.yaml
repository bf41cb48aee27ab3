# @package _global_
# Cartesian: the mask in a file.
sampling:
  name: mask
  _target_: mrirecon.sampling.from_files.MaskFile
  path: null  # FILE or FILE:VARIABLE of 0 and 1, centred: the shape of k-space, or one value for each line along x
