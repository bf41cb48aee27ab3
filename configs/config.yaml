defaults:
  - _self_
  - dataset: demo
  - sampling: golden
  - network: default
  - regulariser: default
  - data_term: default
  - optimiser: default
  - method: nerf_radial
  - device: auto
  - logger: wandb

preset: fast  # fast: the paper's method made small; paper: as published; assisted: leans on sparsity or a free image
R: null  # acceleration; each sampling has its own default
acs: null  # calibration lines, or below 1 a fraction of them; each Cartesian sampling has its own default
seed: 0
checkpoint: null  # a checkpoint, or the folder of the run that made it, to use in place of training
output: null  # null is a readable, unique folder under outputs/
combine: rss  # of result and reference alike; rss: root sum of squares; sense: projection on the calibrated maps
holdout: none  # score: also give the error on samples kept from a trial fit; tune: choose the weight by that error
protocol: fastmri  # fastmri: score each volume against its own peak, then average; per_slice: each slice; skm_tea: with 3D SSIM
export: []  # any of nifti, cfl, dicom, png, gif for a movie, field for a fitted network, kspace for the samples that the method got
metrics: []  # further scores, also for a finished run: lpips, sharpness, blur, or your own as module.function
roi: null  # also score within a region: object, a mask's file, or a folder with one for each input
vgg16_path: null  # VGG16's weights for metrics=[lpips]; null fetches them from Hugging Face on first use
replicas: 0  # pseudo-replicas for a g-factor map; 100 give each pixel to 7 %
notes: null  # free text, for the run's config.yaml and W&B; so are tags, and any key that is added as +key=value
tags: []

correct:  # each acts only on evidence in the measured samples; null follows correct.auto
  _target_: mrirecon.core.settings.CorrectionSettings
  auto: true  # false for simulated data, the public data sets and the papers' experiments
  delays: null  # gradient delays of spokes, unless dataset.delay states one
  off_resonance: null  # a wrong centre frequency of spokes and spirals, or the wrong sign of dataset.field_map
  offset: null  # a constant that the receiver adds to every sample
  noise: null  # whiten coils that are far noisier than the rest; a noise scan is used unless this is false
  spikes: null  # leave out samples with an RF spike
  partial_fourier: null  # recover the side of k-space that was left out
  centre: null  # centre k-space on its peak, find calibration lines off the centre, and warn of a split image
  field_of_view: null  # widen a non-Cartesian grid until it holds the object, and crop the result
  shared_calibration: null  # with series.solve=separate, frames without calibration lines share those of their merged k-space
  planes: null  # solve a stack, or a large Cartesian volume, plane by plane; true does it for any such volume

series:  # the chosen frames, or else repetitions or echoes, of one slice
  _target_: mrirecon.core.settings.SeriesSettings
  solve: joint  # joint: as one problem, if the method can; shared: one by one, with one calibration; separate: each as a scan of its own
  window: 36  # the most frames that are solved together
  overlap: 6  # the frames over which one window fades into the next

coils:
  _target_: mrirecon.core.settings.CoilSettings
  maps: auto  # auto: the scan's own maps if it has any, else espirit; sigpy: SigPy's ESPIRiT
  width: 32  # the most calibration lines to use along an axis; in 3D at most 16
  kernel: 6
  threshold: 0.01  # singular values below this share of the largest are noise; it is raised for a noisy scan
  crop: 0.8  # maps are zero where the eigenvalue is lower
  compress: null  # keep this many virtual coils
  drop_empty: ${correct.auto}  # of more than 8 coils, spare the method the virtual ones that hold only noise
  cache: null  # a folder that keeps calibrations; sweeps and training have their own

training:  # used by the methods that train on a data set, which set their own defaults
  _target_: mrirecon.core.settings.TrainingSettings
  steps: null  # training ends at the first of steps, epochs and minutes; steps=0 is the untrained control
  epochs: null
  minutes: null
  batch_size: 1  # in total, over all processes
  batch_part: null  # examples that a process stacks; null is one on a CPU and four on a GPU, or all for diffusion_prior
  optimiser: adam  # adam, amsgrad, soap, muon or iipg
  beta2: 0.99  # decay of the squared gradient's average, for all but iipg
  learning_rate: 1.0e-3
  final_rate: 0.01  # the share of the learning rate at which its cosine ends
  warmup: 0.02  # share of the budget
  average: 0  # decay of a running average of the weights, which is then what is validated and kept
  average_ramp: null  # its half-life is at most this share of the steps so far; null is about 0.08
  accelerations: null  # a list of R to train one model on; null is R alone
  augment: true  # mirror and transpose; simulated phase and coils are drawn anew
  zoom: 1  # augmentation shrinks a scan to between this share of its size and all of it
  crop: null  # train on strips this wide along the fully sampled axes
  reuse: 1  # examples made from each scan that is read and calibrated
  slices: null  # of the training and validation files; dataset.slices chooses the test slices
  validation_path: null  # null looks for a val folder within dataset.path, or else splits
  test_path: null
  split: [0.8, 0.1, 0.1]  # shares of the subjects, for the splits that have no folder
  split_by: subject  # name: ignore the patient that a file's header names; slice: within each scan, as the demo must
  subject_pattern: '(sub|subj|subject|pat|patient|case)[-_]?[a-z]{0,8}\d+'  # in a file's name, if its header names none
  validations: 10  # spread over the budget
  validation_slices: 8
  checkpoint_minutes: 1
  mixed_precision: ${preset:true,false}  # bfloat16, where the hardware has it
  workers: null  # processes that load examples; null is one for each core with a GPU, and for every four without, up to 8
