# Generalized INR, Table 1: the network with and without each of its three modules.
title: "Generalized INR, Table 1: ablation"
settings:
  correct.auto: false
  method.keep_measured: false  # in no row, as in the paper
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
  No module:
    method: generalized_inr
    method.positional_encoding: false
    method.scale_embedding: false
    method.phase_prediction: false
  Positional encoding:
    method: generalized_inr
    method.positional_encoding: true
    method.scale_embedding: false
    method.phase_prediction: false
  Scale embedding:
    method: generalized_inr
    method.positional_encoding: false
    method.scale_embedding: true
    method.phase_prediction: false
  Phase prediction:
    method: generalized_inr
    method.positional_encoding: false
    method.scale_embedding: false
    method.phase_prediction: true
  All three:
    method: generalized_inr
    method.positional_encoding: true
    method.scale_embedding: true
    method.phase_prediction: true
columns:
  R: [4, 5, 6]
base: All three
quantities: [psnr, ssim]
published:
  brain PSNR / SSIM:
    No module: {R=4: 41.5927 / 0.9707, R=5: 41.9174 / 0.9726, R=6: 39.9647 / 0.9631}
    Positional encoding: {R=4: 42.0947 / 0.9722, R=5: 42.5105 / 0.9741, R=6: 40.5191 / 0.9652}
    Scale embedding: {R=4: 41.6752 / 0.9715, R=5: 41.9687 / 0.9736, R=6: 39.9786 / 0.9639}
    Phase prediction: {R=4: 42.8396 / 0.9745, R=5: 43.3088 / 0.9768, R=6: 41.0928 / 0.9674}
    All three: {R=4: 43.2289 / 0.9761, R=5: 43.5963 / 0.9779, R=6: 41.4567 / 0.9690}
  knee PSNR / SSIM:
    No module: {R=4: 41.5308 / 0.9626, R=5: 40.6691 / 0.9550, R=6: 41.7483 / 0.9648}
    Positional encoding: {R=4: 41.7901 / 0.9643, R=5: 41.0838 / 0.9576, R=6: 42.0420 / 0.9665}
    Scale embedding: {R=4: 41.8442 / 0.9637, R=5: 40.9838 / 0.9562, R=6: 42.0685 / 0.9663}
    Phase prediction: {R=4: 42.6054 / 0.9698, R=5: 41.5831 / 0.9617, R=6: 42.6824 / 0.9708}
    All three: {R=4: 43.0171 / 0.9715, R=5: 42.1253 / 0.9647, R=6: 43.1254 / 0.9729}
differences:
  - It takes five random slices from each of 200 fastMRI subjects, split 80/10/10 and cropped square. On fastMRI,
    slices 3, 5, 7, 9 and 11 are taken here, at their own size.
  - Its peak is one constant for all slices, and its SSIM window is Gaussian. Here the peak is each slice's own and the
    window is 7×7, so the two scales differ.
  - Which modules each published row has is inferred from its text. The fourth could also be the first two together.
