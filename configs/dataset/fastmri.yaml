# @package _global_
# fastMRI's knee, brain, prostate and breast .h5 files, and M4Raw's, with their official crop.
correct:
  auto: false
dataset:
  name: fastmri
  _target_: mrirecon.data.files.FastMri
  path: null  # a file, a folder such as multicoil_val, or a glob
  slices: null  # 7, [3,5,8], 10:20, middle; null is all
  volume: false  # treat the slices as one 3D scan
  acquisition: null  # keep only these files: AXT2, [CORPD_FBK,CORPDFS_FBK]; null is all
  coil_count: null  # keep only the files with this many coils: 16, [15,16]; null is all
  whole_readout: false  # give the method the oversampled readout, as fastMRI's own networks were trained on
  noise: 0  # add noise: the standard deviation of its real and its imaginary part, as a share of the middle slice's peak
