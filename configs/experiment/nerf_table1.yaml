# Radial NeRF, Table I: five methods on golden-angle spokes at R=8.
title: "Radial NeRF, Table I: five methods"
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
  CS: {method: cs_tv}
  TransUNet: {method: transunet}
  INK: {method: kspace_inr}
  INK, free pixels: {method: kspace_inr, method.network: pixels}
  NeRF: {method: nerf_radial}
  NeRF, free pixels: {method: nerf_radial, method.network: pixels}
columns:
  R: [8]
base: NeRF
quantities: [psnr, ssim]
published:
  PSNR / SSIM:
    IFFT: {R=8: 28.41 ± 1.395 / 0.573 ± 0.069}
    CS: {R=8: 25.59 ± 1.034 / 0.521 ± 0.046}
    TransUNet: {R=8: 27.92 ± 2.811 / 0.823 ± 0.026}
    INK: {R=8: 28.74 ± 2.667 / 0.798 ± 0.052}
    NeRF: {R=8: 30.16 ± 2.966 / 0.904 ± 0.030}
differences:
  - It scores 30 fastMRI images of 320×320, each from another subject, and does not say which.
  - It simulates spokes through one image. Here a scan with several coils keeps them all.
  - Its SSIM is written as one global window. Here the window is 7×7, and the peak is each slice's own.
  - Its CS is SigPy's total variation, with no weight given. Here the weight follows the noise level.
  - Its TransUNet is trained on 532 pairs. Here it is trained on the data set's training split.
