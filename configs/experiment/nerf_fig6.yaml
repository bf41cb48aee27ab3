# Radial NeRF, Figure 6: uniform spokes over three ranges of angles at R=12.
title: "Radial NeRF, Figure 6: ranges of angles"
settings:
  correct.auto: false
  method: nerf_radial
  sampling: uniform
  protocol: per_slice
  dataset.slices: middle
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
rows:
  0 to 180 degrees: {sampling.angle_range: [0, 180]}
  0 to 180 degrees, free pixels: {sampling.angle_range: [0, 180], method.network: pixels}
  0 to 90 degrees: {sampling.angle_range: [0, 90]}
  0 to 90 degrees, free pixels: {sampling.angle_range: [0, 90], method.network: pixels}
  45 to 90 degrees: {sampling.angle_range: [45, 90]}
  45 to 90 degrees, free pixels: {sampling.angle_range: [45, 90], method.network: pixels}
columns:
  R: [12]
base: 0 to 180 degrees
quantities: [psnr, ssim]
differences:
  - It shows one fastMRI image of 320×320, and its text gives no scores.
  - It simulates spokes through one image. Here a scan with several coils keeps them all.
