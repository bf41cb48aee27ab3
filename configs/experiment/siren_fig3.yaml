# Scan-specific SIREN, Figure 3: four methods against the width of the calibration region.
title: "Scan-specific SIREN, Figure 3: calibration width"
settings:
  correct.auto: false
  method.keep_measured: true  # in every row
  sampling: equispaced
  method.anatomy: brain
  combine: sense
  protocol: per_slice
  dataset.slices: middle
  dataset.coils: 8
  dataset.phase: true
  dataset.noise: 0.004
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
rows:
  GRAPPA: {method: grappa}
  RAKI: {method: raki}
  RAKI, linear: {method: raki, method.network: linear}
  Residual RAKI: {method: residual_raki}
  Residual RAKI, linear: {method: residual_raki, method.network: linear}
  SIREN: {method: siren}
  SIREN, free pixels: {method: siren, method.network: pixels}
columns:
  R: [5, 6]
  acs: [20, 24, 30, 36, 40]
base: SIREN
quantities: [psnr, ssim]
published:
  brain PSNR / SSIM:
    SIREN:
      R=5, acs=20: 35.00 / 0.9725
      R=6, acs=20: 33.15 / 0.9593
differences:
  - It scores one 32-coil MPRAGE brain slice that is not part of fastMRI.
  - It does not give its peak or its SSIM window. Here they are each slice's own and 7×7, after a SENSE combination.
