# Radial NeRF, Table II: five radial samplings at R=8.
title: "Radial NeRF, Table II: five samplings"
settings:
  correct.auto: false
  method: nerf_radial
  protocol: per_slice
  dataset.slices: middle
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
rows:
  Uniform: {sampling: uniform}
  Uniform, free pixels: {sampling: uniform, method.network: pixels}
  Limited: {sampling: limited}
  Limited, free pixels: {sampling: limited, method.network: pixels}
  Random: {sampling: random}
  Random, free pixels: {sampling: random, method.network: pixels}
  Stratified: {sampling: stratified}
  Stratified, free pixels: {sampling: stratified, method.network: pixels}
  Golden angle: {sampling: golden}
  Golden angle, free pixels: {sampling: golden, method.network: pixels}
columns:
  R: [8]
base: Golden angle
quantities: [psnr, ssim]
published:
  PSNR / SSIM:
    Uniform: {R=8: 28.93 ± 3.459 / 0.892 ± 0.028}
    Limited: {R=8: 21.73 ± 1.967 / 0.667 ± 0.084}
    Random: {R=8: 27.49 ± 2.835 / 0.875 ± 0.028}
    Stratified: {R=8: 29.05 ± 2.971 / 0.881 ± 0.043}
    Golden angle: {R=8: 30.16 ± 2.966 / 0.904 ± 0.030}
differences:
  - It scores 30 fastMRI images of 320×320, each from another subject, and does not say which.
  - It simulates spokes through one image. Here a scan with several coils keeps them all.
  - Its SSIM is written as one global window. Here the window is 7×7, and the peak is each slice's own.
  - It does not say whether random angles are drawn anew for each image. Here all slices share one draw.
