# @package _global_
# A real cine of a heart that ships with the package (Sunnybrook), with simulated coils and k-space.
correct:
  auto: false
dataset:
  name: demo_cine
  _target_: mrirecon.data.image_sets.DemoCine
  slices: all  # of its 20 frames: 7, [3,5,8], 0:10, middle, all
  phase: true  # a smooth random phase
  coils: 4
  noise: 0.002  # standard deviation of the real and of the imaginary part, as a share of the middle frame's peak
  image_size: null  # resample: the longest side, or every side as a list
  volume: false  # treat the frames as one 3D scan
