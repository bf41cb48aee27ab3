# Generalized INR, Table 2: six methods at R=4, 5 and 6, with multiply-adds and memory.
title: "Generalized INR, Table 2: six methods"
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
  R: [4, 5, 6]
base: Generalized INR
quantities: [psnr, ssim, giga_multiply_adds, tensor_memory_mb]
published:
  brain PSNR / SSIM:
    GRAPPA: {R=4: 36.8103 / 0.8876, R=5: 35.5809 / 0.8443, R=6: 33.1173 / 0.7921}
    RAKI: {R=4: 39.4045 / 0.9501, R=5: 38.1688 / 0.9415, R=6: 35.0135 / 0.8942}
    Residual RAKI: {R=4: 38.9997 / 0.9317, R=5: 38.0567 / 0.9222, R=6: 33.9112 / 0.8450}
    IMJENSE: {R=4: 42.1830 / 0.9601, R=5: 42.4029 / 0.9654, R=6: 39.7909 / 0.9480}
    ReconFormer: {R=4: 42.8460 / 0.9780, R=5: 45.7531 / 0.9854, R=6: 40.6647 / 0.9689}
    Generalized INR: {R=4: 43.2289 / 0.9761, R=5: 43.5963 / 0.9779, R=6: 41.4567 / 0.9690}
  knee PSNR / SSIM:
    GRAPPA: {R=4: 32.7750 / 0.7513, R=5: 31.4585 / 0.6854, R=6: 34.2945 / 0.7930}
    RAKI: {R=4: 36.7898 / 0.9169, R=5: 34.7770 / 0.8782, R=6: 34.3090 / 0.8642}
    Residual RAKI: {R=4: 35.2438 / 0.8440, R=5: 32.6516 / 0.7769, R=6: 32.3304 / 0.7739}
    IMJENSE: {R=4: 41.4662 / 0.9562, R=5: 40.3214 / 0.9461, R=6: 41.6689 / 0.9592}
    ReconFormer: {R=4: 41.6357 / 0.9599, R=5: 40.9690 / 0.9540, R=6: 42.9705 / 0.9694}
    Generalized INR: {R=4: 43.0171 / 0.9715, R=5: 42.1253 / 0.9647, R=6: 43.1254 / 0.9729}
  brain operations / GPU memory:
    RAKI: {R=4: 6.96 G / 63.30 MB}
    Residual RAKI: {R=4: 7.59 G / 67.06 MB}
    ReconFormer: {R=4: 389.67 G / 3.49 GB}
    Generalized INR: {R=4: 287.68 G / 2.19 GB}
  knee operations / GPU memory:
    RAKI: {R=4: 3.96 G / 38.29 MB}
    Residual RAKI: {R=4: 4.32 G / 40.56 MB}
    ReconFormer: {R=4: 270.61 G / 2.42 GB}
    Generalized INR: {R=4: 199.56 G / 1.52 GB}
differences:
  - It takes five random slices from each of 200 fastMRI subjects, split 80/10/10 and cropped square. On fastMRI,
    slices 3, 5, 7, 9 and 11 are taken here, at their own size.
  - Its peak is one constant for all slices, and its SSIM window is Gaussian. Here the peak is each slice's own and the
    window is 7×7, so the two scales differ.
  - Its code gives ReconFormer the k-space of one magnitude image. Here ReconFormer gets the same coils as the others.
  - Its memory is the GPU's. Here it is the peak of weights and tensors in one pass over one slice. Multiply-adds are
    that pass's matrix products and convolutions, without FFTs and without fitting a network to the scan.
