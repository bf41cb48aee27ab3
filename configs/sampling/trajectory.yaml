# @package _global_
# Off the grid: the trajectory in a file.
sampling:
  name: trajectory
  _target_: mrirecon.sampling.from_files.TrajectoryFile
  path: null  # FILE or FILE:VARIABLE, in any form that dataset.trajectory takes
  units: cycles_per_fov  # ±N/2, as in BART; or cycles_per_pixel (±0.5), or radians_per_pixel (±π)
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
