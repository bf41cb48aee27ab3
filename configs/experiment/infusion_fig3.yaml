# INFusion, Figure 3: four regularisers, on one coil at R=4 and on four coils at R=6.
title: "INFusion, Figure 3: one coil and four"
settings:
  correct.auto: false
  method.keep_measured: ${preset:false,false,true}  # the same in every row; the paper has none
  sampling: poisson
  sampling.density: ${preset:variable,uniform}
  combine: sense
  protocol: per_slice
  dataset.slices: middle
  dataset.image_size: ${preset:null,192}
  dataset.phase: true
  dataset.noise: 0.004
by_dataset:
  fastmri: {dataset.acquisition: AXT2}
rows:
  CS with wavelets: {method: cs_wavelet}
  INR: {method: inr, method.regulariser: none}
  INR, free pixels: {method: inr, method.regulariser: none, method.network: pixels}
  INR with wavelets: {method: inr, method.regulariser: wavelet}
  INR with wavelets, free pixels: {method: inr, method.regulariser: wavelet, method.network: pixels}
  INFusion: {method: infusion}
  INFusion, free pixels: {method: infusion, method.network: pixels}
cases:
  1 coil, R=4: {R: 4, dataset.coils: 1, coils.compress: 1}
  4 coils, R=6: {R: 6, dataset.coils: 4, coils.compress: 4}
base: INFusion
quantities: [nrmse, psnr]
differences:
  - It shows two fastMRI T2 brain slices cropped to 192×192, and its text gives no figures. Here files keep their size,
    and their coils are compressed to one and to four.
  - Its prior has 65 million parameters and is trained on 8,500 fastMRI slices. Here it is the small shipped one,
    unless checkpoint names another.
  - Its code has no calibration region and takes coil maps from the full scan. Here the mask has a centre of acs lines,
    and the maps come from that.
  - Its code takes NRMSE of complex images within the maps' support. Here it is of whole magnitude images.
