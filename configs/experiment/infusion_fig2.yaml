# INFusion, Figure 2: a box plot of NRMSE on Poisson discs at R=8 and 9.
title: "INFusion, Figure 2: NRMSE over many slices"
settings:
  correct.auto: false
  method.keep_measured: ${preset:false,false,true}  # the same in every row; the paper has none
  sampling: poisson
  sampling.density: ${preset:variable,uniform}
  combine: sense
  protocol: per_slice
  dataset.slices: middle
  dataset.image_size: ${preset:null,192}
  dataset.coils: 8
  dataset.phase: true
  dataset.noise: 0.004
by_dataset:
  demo: {dataset.slices: "4:40:8"}
  phantom: {dataset.slices: "4:40:8"}
  fastmri: {dataset.acquisition: AXT2}
rows:
  CS with wavelets: {method: cs_wavelet}
  INR with wavelets: {method: inr, method.regulariser: wavelet}
  INR with wavelets, free pixels: {method: inr, method.regulariser: wavelet, method.network: pixels}
  INFusion: {method: infusion}
  INFusion, free pixels: {method: infusion, method.network: pixels}
columns:
  R: [8, 9]
base: INFusion
quantities: [nrmse, psnr]
plot: box
differences:
  - It scores 96 fastMRI T2 brain slices of 4 to 20 coils, and its text gives no figures. Files keep their size here.
  - Its prior has 65 million parameters and is trained on 8,500 fastMRI slices. Here it is the small shipped one,
    unless checkpoint names another.
  - Its code has no calibration region and takes coil maps from the full scan. Here the mask has a centre of acs lines,
    and the maps come from that.
  - Its code takes NRMSE of complex images within the maps' support. Here it is of whole magnitude images.
