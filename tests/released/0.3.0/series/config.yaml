format_version: 2
preset: fast
R: 2.0
acs: null
seed: 0
checkpoint: null
output: series
combine: rss
holdout: none
protocol: fastmri
export:
- field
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
  steps: null
  epochs: null
  minutes: null
  batch_size: 1
  batch_part: null
  optimiser: adam
  beta2: 0.99
  learning_rate: 0.001
  final_rate: 0.01
  warmup: 0.02
  average: 0.0
  average_ramp: null
  accelerations: null
  augment: true
  zoom: 1.0
  crop: null
  reuse: 1
  slices: null
  validation_path: null
  test_path: null
  split:
  - 0.8
  - 0.1
  - 0.1
  split_by: subject
  subject_pattern: (sub|subj|subject|pat|patient|case)[-_]?[a-z]{0,8}\d+
  validations: 10
  validation_slices: 8
  checkpoint_minutes: 1.0
  mixed_precision: true
  workers: null
dataset:
  name: demo_cine
  slices: 0:4
  phase: true
  coils: 2
  noise: 0.002
  image_size: 16
  volume: false
sampling:
  name: golden
  scheme: golden
  angle_range:
  - 0.0
  - 180.0
  spokes: null
  geometry: sphere
  seed: null
  per_frame: null
method:
  name: dynamic_inr
  network: tiles
  ensemble: 1
  steps: 10
  learning_rate: 0.045
  pixel_batch: 8192
  momentum: 0.9
  admm_penalty: 0.015
  weight_decay: 0.0
  start_path: null
  layers: 4
  width: 32
  weight: 0.0006
  noise_weight: 0.1
  motion_share: 1.0
  spatial_share: 0.1
  keep_measured: true
device:
  name: auto
  kind: auto
  index: null
  threads: null
  processes: null
logger:
  name: none
  mode: disabled
