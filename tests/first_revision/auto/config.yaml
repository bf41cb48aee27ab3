preset: fast
R: 2.0
acs: 10.0
seed: 0
checkpoint: null
output: auto
combine: rss
holdout: none
protocol: fastmri
export: []
coils:
  maps: auto
  width: 32
  kernel: 6
  threshold: 0.01
  crop: 0.0
  compress: null
  cache: null
training:
  steps: null
  epochs: null
  minutes: null
  batch_size: 1
  optimiser: adam
  learning_rate: 0.001
  final_rate: 0.01
  warmup: 0.02
  average: 0.0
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
  workers: 0
dataset:
  name: demo
  slices: middle
  phase: true
  coils: 4
  noise: 0.004
  image_size: 32
  volume: false
sampling:
  name: equispaced
  through: centre
method:
  name: auto
  steps: 20
  strength: 1.0
  refine_maps: true
  safeguard: true
  keep_measured: true
  mixed_precision: false
device:
  name: auto
  kind: auto
  index: null
  threads: null
logger:
  name: none
  mode: disabled
