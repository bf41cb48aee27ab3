# Generalized INR, Table 3: the time for 1, 50 and 500 slices, with training.
title: "Generalized INR, Table 3: time"
settings:
  correct.auto: false
  method.keep_measured: true  # in every row, since GRAPPA and RAKI cannot do otherwise
  sampling: equispaced
  sampling.through: first
  acs: 0.08
  protocol: per_slice
  dataset.slices: middle
  dataset.coils: 8
  dataset.phase: true
  dataset.noise: 0.004
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
  fastmri:  # T2 brains of 16 coils, or knees of 15 without fat suppression
    dataset.acquisition: [AXT2, CORPD_FBK]
    dataset.coil_count: [15, 16]
    dataset.slices: "3:13:2"
    training.slices: "3:13:2"
rows:
  GRAPPA: {method: grappa}
  RAKI: {method: raki}
  RAKI, linear: {method: raki, method.network: linear}
  Residual RAKI: {method: residual_raki}
  Residual RAKI, linear: {method: residual_raki, method.network: linear}
  IMJENSE: {method: imjense}
  IMJENSE, free pixels: {method: imjense, method.network: pixels}
  ReconFormer: {method: reconformer}
  Generalized INR: {method: generalized_inr}
columns:
  R: [4]
base: Generalized INR
quantities: [seconds, training_seconds, seconds_for_1, seconds_for_50, seconds_for_500]
plot: time
published:
  training + inference for 1; 50; 500 slices:
    RAKI: {R=4: 22.16 s + 8.03 ms; 0.33 h + 0.40 s; 3.09 h + 4.12 s}
    Residual RAKI: {R=4: 62.52 s + 11.68 ms; 0.82 h + 0.58 s; 9.14 h + 5.79 s}
    IMJENSE: {R=4: 340.01 s; 4.53 h; 46.24 h}
    ReconFormer: {R=4: 33.53 h + 286.66 ms; 33.53 h + 14.58 s; 33.53 h + 144.77 s}
    Generalized INR: {R=4: 7.57 h + 56.20 ms; 7.57 h + 2.80 s; 7.57 h + 28.07 s}
differences:
  - It times fastMRI brain slices on an RTX 4090, and does not say at which R.
  - It lists fitting and inference apart. Here a slice's time holds both, and the totals add any training once.
  - Coil maps are calibrated once for all rows here, within the time of the first row that needs them.
