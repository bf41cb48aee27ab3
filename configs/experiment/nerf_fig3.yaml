# Radial NeRF, Figure 3: scores and time for R from 2 to 12.
title: "Radial NeRF, Figure 3: acceleration"
settings:
  correct.auto: false
  sampling: golden
  protocol: per_slice
  dataset.slices: middle
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
rows:
  IFFT: {method: zero_filled}
  NeRF: {method: nerf_radial}
  NeRF, free pixels: {method: nerf_radial, method.network: pixels}
columns:
  R: [2, 4, 6, 8, 10, 12]
base: NeRF
quantities: [psnr, ssim, seconds]
published:
  PSNR / SSIM in Table I:
    IFFT: {R=8: 28.41 ± 1.395 / 0.573 ± 0.069}
    NeRF: {R=8: 30.16 ± 2.966 / 0.904 ± 0.030}
differences:
  - It scores 30 fastMRI images of 320×320, each from another subject, and does not say which.
  - It simulates spokes through one image. Here a scan with several coils keeps them all.
  - Its SSIM is written as one global window. Here the window is 7×7, and the peak is each slice's own.
  - It renders every ray, so its time falls with R. So does that of method.renderer=rays, but not of the default.
