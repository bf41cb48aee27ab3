# @package _global_
# SKM-TEA's raw-data .h5 files, as axial slices with their stored coil maps and target.
combine: sense
protocol: skm_tea
correct:
  auto: false
dataset:
  name: skm_tea
  _target_: mrirecon.data.files.SkmTea
  path: null  # a file, a folder such as files_recon_calib-24, or a glob
  slices: null  # 7, [3,5,8], 10:20, middle; null is all
  echo: 0  # 0 or 1; null is both, one after the other
  volume: false  # treat the slices as one 3D scan
  noise: 0  # add noise: the standard deviation of its real and its imaginary part, as a share of the middle slice's peak
