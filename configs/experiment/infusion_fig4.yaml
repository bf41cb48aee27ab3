# INFusion, Figure 4: 3D, with all three coordinates and in the hybrid form.
title: "INFusion, Figure 4: 3D"
settings:
  correct.auto: false
  method.keep_measured: ${preset:false,false,true}  # the same in every row; the paper has none
  combine: sense
  dataset.volume: true
  dataset.slices: all
  dataset.phase: true
  dataset.noise: 0.004
rows:
  INR: {method: inr, method.regulariser: none}
  INR, free pixels: {method: inr, method.regulariser: none, method.network: pixels}
  INFusion: {method: infusion}
  INFusion, free pixels: {method: infusion, method.network: pixels}
cases:
  1 coil, three coordinates, R=2:
    R: 2
    sampling: poisson
    sampling.density: ${preset:variable,uniform}
    method.form: coordinates
    dataset.coils: 1
    coils.compress: 1
    dataset.image_size: ${preset:[16,64,64],[16,192,192]}
  8 coils, hybrid, R=4:
    R: 4
    sampling: equispaced
    acs: ${preset:12,24}
    method.form: hybrid
    dataset.coils: 8
    coils.compress: 8
    dataset.image_size: ${preset:[24,64,64],[80,256,256]}
base: INFusion
quantities: [nrmse, psnr]
differences:
  - It uses 16 single-coil fastMRI brain slices as one volume, and an 8-coil SKM-TEA knee. Its text gives no figures.
    Here both cases come from the same scan, which is resampled if its k-space is simulated.
  - It has a knee prior for the second case. Here one prior serves both.
  - Its prior has 65 million parameters and is trained on 8,500 fastMRI slices. Here it is the small shipped one,
    unless checkpoint names another.
  - Its code has no calibration region and takes coil maps from the full scan. Here the mask has a centre of acs lines,
    and the maps come from that.
  - Its code takes NRMSE of complex images within the maps' support. Here it is of whole magnitude images.
