# @package _global_
# Your NIfTI files or DICOM series, with simulated k-space.
correct:
  auto: false
dataset:
  name: images
  _target_: mrirecon.data.image_sets.Images
  path: null  # a file, a folder or a glob
  slices: null  # 7, [3,5,8], 10:20, middle; null is all
  phase: false  # add a smooth random phase
  coils: 1
  noise: 0  # standard deviation of the real and of the imaginary part, as a share of the middle slice's peak
  image_size: null  # resample: the longest side, or every side as a list
  volume: false  # treat the slices as one 3D scan
