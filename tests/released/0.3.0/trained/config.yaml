format_version: 2
preset: fast
R: 2.0
acs: 6.0
seed: 0
checkpoint: null
output: trained
combine: rss
holdout: none
protocol: fastmri
export: []
metrics: []
roi: null
vgg16_path: null
replicas: 0
notes: null
tags: []
correct:
  auto: false
  delays: null
  off_resonance: null
  offset: null
  noise: null
  spikes: null
  partial_fourier: null
  centre: null
  field_of_view: null
  shared_calibration: null
  planes: null
series:
  solve: joint
  window: 36
  overlap: 6
coils:
  maps: auto
  width: 32
  kernel: 6
  threshold: 0.01
  crop: 0.8
  compress: null
  drop_empty: false
  cache: null
training:
  steps: 10
  epochs: null
  minutes: null
  batch_size: 1
  batch_part: null
  optimiser: adam
  beta2: 0.99
  learning_rate: 0.002
  final_rate: 0.01
  warmup: 0.02
  average: 0.0
  average_ramp: null
  accelerations: null
  augment: true
  zoom: 1.0
  crop: 40
  reuse: 6
  slices: null
  validation_path: null
  test_path: null
  split:
  - 0.8
  - 0.1
  - 0.1
  split_by: subject
  subject_pattern: (sub|subj|subject|pat|patient|case)[-_]?[a-z]{0,8}\d+
  validations: 1
  validation_slices: 8
  checkpoint_minutes: 1.0
  mixed_precision: false
  workers: null
dataset:
  name: phantom
  slices: middle
  phase: true
  coils: 8
  noise: 0.004
  image_size: 16
  volume: false
sampling:
  name: equispaced
  through: centre
  seed: null
  per_frame: null
method:
  name: modl
  layers: 3
  width: 4
  batch_norm: false
  unrolls: 2
  iterations: 4
  neutral_start: true
  sense_iterations: 10
  keep_measured: false
device:
  name: auto
  kind: auto
  index: null
  threads: null
  processes: null
logger:
  name: none
  mode: disabled
