# @package _global_
# Real brain images that ship with the package (Colin27), with simulated k-space.
correct:
  auto: false
dataset:
  name: demo
  _target_: mrirecon.data.image_sets.Demo
  slices: ${if:${dataset.volume},all,middle}  # of 40: 7, [3,5,8], 10:20, middle, all
  phase: ${by_sampling:false,true}  # a smooth random phase; by_sampling is the first value unless it is Cartesian
  coils: ${by_sampling:1,8}
  noise: ${by_sampling:0,0.004}  # standard deviation of the real and of the imaginary part, as a share of the middle slice's peak
  image_size: null  # resample: the longest side, or every side as a list
  volume: false  # treat the slices as one 3D scan
