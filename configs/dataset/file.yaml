# @package _global_
# Your own scans: fastMRI, ISMRMRD, Siemens twix, SKM-TEA, BART, MATLAB, NumPy, HDF5, NIfTI or DICOM.
dataset:
  name: file
  _target_: mrirecon.data.files.Files
  path: null  # a file, a folder or a glob
  slices: null  # 7, [3,5,8], 10:20, middle; null is all
  echo: null  # keep these echoes, typed as slices are; null is all
  frame: null  # likewise the frames of a cine or a time series
  repetition: null
  set: null  # likewise what other counters tell apart, such as flow encodings
  position: null  # likewise on the slice axis alone
  spokes_per_frame: null  # make frames of a continuous scan, from this many spokes or spiral arms each
  cardiac_phases: null  # or this many frames of a heartbeat, from the time stamps of an ISMRMRD or twix file
  frame_interval: null  # milliseconds from frame to frame; null takes the file's times, if it has any
  echo_times: null  # likewise, as [1.2,2.4,3.6]
  key: null  # the variable or HDF5 path, if the file holds several arrays
  axes: null  # in the file's order, from: y x z coil slice echo frame repetition set average spoke sample complex
  domain: null  # kspace or image; null infers it
  centred: null  # which origins lie in the middle: both, kspace, image, neither (plain fft2), or a list by axis; null infers it
  maps: null  # coil sensitivities: FILE, VARIABLE or FILE:VARIABLE
  calibration: null  # likewise the k-space of a separate reference scan, with its axes in the scan's order
  field_map: null  # likewise the off-resonance of a non-Cartesian scan's pixels, in Hz
  dwell_time: null  # microseconds from sample to sample, for field_map; null takes the file's
  align: null  # false adds averages and the echoes of a train as they are, without bringing them into phase
  sequence: null  # a Pulseq .seq file, or none; null takes the one that is named like the scan
  trajectory: null  # radial coordinates: FILE (array or text table), VARIABLE or FILE:VARIABLE
  trajectory_units: null  # cycles_per_fov (±N/2, as in BART), cycles_per_pixel (±0.5), radians_per_pixel (±π), cycles_per_metre or radians_per_metre
  field_of_view: null  # millimetres, for a trajectory per metre: 240, [240,180], or with the thickness [5,240,180]
  image_size: null  # a radial scan's grid, 256 or [256,192]; null takes it from the trajectory
  angle_step: null  # degrees from spoke to spoke, or golden; describes a radial scan without a trajectory
  angle_start: null  # degrees of the first spoke, from image axis y towards x; null is 0
  centre_sample: null  # the sample of a spoke at the centre of k-space: 0 if centre-out; null finds it
  oversampling: null  # of the radial readout; null is 1
  delay: null  # samples by which the centre of k-space follows that sample; null estimates the delays
  noise: 0  # add noise: the standard deviation of its real and its imaginary part, as a share of the middle slice's peak
