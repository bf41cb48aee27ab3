# A series: each frame on its own, the two baselines, the dynamic field with its control, and auto.
title: "A series: what its frames gain from each other"
settings:
  dataset: demo_cine
  correct.auto: false
  sampling: golden
  sampling.per_frame: true  # also for the row that takes each frame alone
  method.keep_measured: true
rows:
  Zero-filled: {method: zero_filled}
  auto, frame by frame: {method: auto, series.solve: separate}
  Temporal TV: {method: cs_temporal}
  Locally low rank: {method: cs_low_rank}
  Dynamic INR: {method: dynamic_inr}
  Dynamic INR, free pixels: {method: dynamic_inr, method.network: pixels}
  auto: {method: auto}
columns:
  R: [24]
base: Locally low rank
quantities: [psnr, changing_psnr, ssim]
