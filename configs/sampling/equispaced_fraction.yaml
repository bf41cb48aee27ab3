# @package _global_
# Cartesian: fastMRI's evenly spread lines; R counts the centre too.
R: 4
acs: null  # 0.32 / R of the lines
sampling:
  name: equispaced_fraction
  _target_: mrirecon.sampling.cartesian.FastMriLines
  R: ${R}
  acs: ${acs}
  spacing: even
  seed_by_file_name: ${equal:${oc.select:dataset.name,none},fastmri}  # as fastMRI does; otherwise by seed
  seed: null  # of the pattern; null follows seed
  per_frame: null  # change the pattern with the frame or echo; null does, unless series.solve=separate
