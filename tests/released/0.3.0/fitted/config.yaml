format_version: 2
preset: fast
R: 2.0
acs: null
seed: 0
checkpoint: null
output: fitted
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
  name: phantom
  slices: middle
  phase: false
  coils: 1
  noise: 0.0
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
  name: nerf_radial
  network: mlp
  ensemble: 1
  renderer: fourier
  steps: 30
  learning_rate: 0.0006
  optimiser: soap
  pixel_batch: 2048
  momentum: 0.87
  admm_penalty: null
  weight_decay: 0.0
  start_path: null
  density_weighted: true
  weight: 0.0
  noise_weight: 0.0
  copies: 2
  width: 16
  bands: 6
  coordinate_gain: 0.2
  band_gain: 0.1
  empty_block: 4
  rays: 256
  every_ray: true
  mixed_precision: false
device:
  name: auto
  kind: auto
  index: null
  threads: null
  processes: null
logger:
  name: none
  mode: disabled
