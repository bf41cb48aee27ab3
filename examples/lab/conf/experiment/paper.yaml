# Our network beside compressed sensing and BART, on one mask.
title: Cascade at three times acceleration
settings: {dataset: small_demo, sampling: equispaced, acs: 12, sampling.seed: 0}
rows:
  Cascade: {method: cascade}
  CS with wavelets: {method: cs_wavelet, method.keep_measured: false}
  BART: {method: external, method.path: bart, method.scale: fit}
columns:
  R: [3]
