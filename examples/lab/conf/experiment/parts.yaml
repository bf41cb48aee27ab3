# Our parts of a fit, one at a time, beside the shipped ones.
title: One fit with other parts
settings: {dataset: small_demo, method: siren, protocol: per_slice}
rows:
  SIREN: {}
  Free pixels: {network: pixels}
  Hash grid: {network: hash_grid}
  Gabor: {network: gabor}
  Curvature: {regulariser: curvature}
  NAdam: {optimiser: nadam}
