# Our two methods beside compressed sensing.
title: Our methods on denser lines
settings:
  dataset: small_demo
  sampling: denser_centre
  protocol: per_slice
  method.keep_measured: true
rows:
  Zero-filled: {method: zero_filled}
  CS with wavelets: {method: cs_wavelet}
  Landweber: {method: landweber}
  Cascade: {method: cascade}
columns:
  R: [3]
base: CS with wavelets
