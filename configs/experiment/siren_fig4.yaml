# Scan-specific SIREN, Figure 4: against GRAPPA, RAKI and residual RAKI at R=4 and 5.
title: "Scan-specific SIREN, Figure 4: four methods"
settings:
  correct.auto: false
  method.keep_measured: true  # in every row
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
  GRAPPA: {method: grappa}
  RAKI: {method: raki}
  RAKI, linear: {method: raki, method.network: linear}
  Residual RAKI: {method: residual_raki}
  Residual RAKI, linear: {method: residual_raki, method.network: linear}
  SIREN: {method: siren}
  SIREN, free pixels: {method: siren, method.network: pixels}
columns:
  acs: [32]
  R: [4, 5]
base: SIREN
quantities: [psnr, ssim]
published:
  knee PSNR / SSIM:
    SIREN:
      acs=32, R=4: 39.49 / 0.9321
      acs=32, R=5: 39.04 / 0.9296
differences:
  - It scores one 15-coil fastMRI knee scan, and does not say which.
  - It does not give its peak or its SSIM window. Here they are each slice's own and 7×7, after a SENSE combination.
  - Its text gives no calibration width for this figure. The scores are those of 32 lines in its Table 2.
