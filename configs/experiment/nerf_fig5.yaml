# Radial NeRF, Figure 5: against a supervised network at R=12, for a scan with an anomaly.
title: "Radial NeRF, Figure 5: an anomaly at R=12"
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
  TransUNet: {method: transunet}
  NeRF: {method: nerf_radial}
  NeRF, free pixels: {method: nerf_radial, method.network: pixels}
columns:
  R: [12]
base: NeRF
quantities: [psnr, ssim]
differences:
  - It shows one fastMRI image of 320×320 with an anomaly, does not say which, and gives no scores. It judges by eye
    whether small structures are lost or invented, so compare the report's images.
  - The demo is a healthy brain. To test the claim, name a scan with an anomaly as training.test_path.
  - It simulates spokes through one image. Here a scan with several coils keeps them all.
  - Its TransUNet is trained on 532 pairs. Here it is trained on the data set's training split.
