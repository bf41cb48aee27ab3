# Scan-specific SIREN, Table 2: without the sine, total variation or k-space consistency.
title: "Scan-specific SIREN, Table 2: ablation"
settings:
  correct.auto: false
  method.keep_measured: true  # in every row but its ablation
  sampling: equispaced
  method.anatomy: knee
  combine: sense
  protocol: per_slice
  dataset.slices: middle
  dataset.coils: 8
  dataset.phase: true
  dataset.noise: 0.004
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
  fastmri: {dataset.acquisition: CORPD_FBK, dataset.coil_count: 15}  # knees without fat suppression
rows:
  Without sine: {method: siren, method.activation: relu}
  Without TV: {method: siren, method.tv_weight: 0, method.noise_weight: 0}
  Without consistency: {method: siren, method.keep_measured: false}
  SIREN: {method: siren}
  SIREN, free pixels: {method: siren, method.network: pixels}
columns:
  acs: [24, 32]
  R: [4, 5]
base: SIREN
quantities: [psnr, ssim]
published:
  knee PSNR / SSIM:
    Without sine:
      acs=24, R=4: 36.22 / 0.9001
      acs=24, R=5: 36.02 / 0.8992
      acs=32, R=4: 36.47 / 0.9038
      acs=32, R=5: 35.82 / 0.9011
    Without TV:
      acs=24, R=4: 37.64 / 0.9171
      acs=24, R=5: 36.25 / 0.9033
      acs=32, R=4: 37.98 / 0.9212
      acs=32, R=5: 36.89 / 0.9132
    Without consistency:
      acs=24, R=4: 39.09 / 0.9201
      acs=24, R=5: 38.37 / 0.9194
      acs=32, R=4: 38.97 / 0.9219
      acs=32, R=5: 38.49 / 0.9202
    SIREN:
      acs=24, R=4: 39.48 / 0.9289
      acs=24, R=5: 38.76 / 0.9238
      acs=32, R=4: 39.49 / 0.9321
      acs=32, R=5: 39.04 / 0.9296
differences:
  - It scores one 15-coil fastMRI knee scan, and does not say which.
  - It does not give its peak or its SSIM window. Here they are each slice's own and 7×7, after a SENSE combination.
