# The variational network poster: the trained network, beside zero filling and compressed sensing.
title: Variational network poster
settings:
  correct.auto: false
  method.keep_measured: false  # in no row, as in the poster
  sampling: equispaced
  protocol: per_slice
  dataset.slices: middle
  dataset.coils: 8
  dataset.phase: true
  dataset.noise: 0.004
  training.epochs: ${preset:null,25}
by_dataset:
  demo: {dataset.slices: [10, 20, 30]}
  phantom: {dataset.slices: [10, 20, 30]}
  fastmri: {dataset.coil_count: 15, dataset.slices: all, protocol: fastmri}
rows:
  Zero-filled: {method: zero_filled}
  CS with wavelets: {method: cs_wavelet}
  Variational network: {method: varnet}
columns:
  R: [4]
base: Variational network
quantities: [psnr, ssim]
published:
  PSNR / SSIM:
    Variational network: {R=4: 32.45 / 0.8801}
differences:
  - It trains on 150 fastMRI objects of 15 coils, validates on 20 and tests on 19, and reports the network alone.
  - It gives no R, calibration width or way of scoring. R=4 with 24 lines is a guess.
  - Its network has 9.6 million parameters, which the method that it describes does not come to.
