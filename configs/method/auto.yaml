# @package _global_
# For any scan, with nothing to tune: a learned prior, refined coil maps and a safeguard.
defaults:
  - override /sampling: equispaced
method:
  name: auto
  _target_: mrirecon.methods.auto.method.Auto
  prior: wide  # which shipped one, if there is no checkpoint; heads is that of release 0.1.0
  steps: 20  # the most; held-out samples decide when to stop
  strength: 1  # a factor on the noise level that the scan is taken to have; higher is smoother
  check_noise: true  # raise that level if a first fit leaves more, as when k-space was filtered
  two_views: true  # show the network the image and a turned copy, so that some of its errors cancel
  refine_maps: true
  safeguard: true  # hold samples out, and mix in compressed sensing as far as it predicts them better
  keep_measured: true  # put Cartesian samples back in every coil
  mixed_precision: true  # bfloat16, where the hardware has it
  trust_neighbours: true  # check every few slices, and spare those between two that the prior suited
  trials: few  # check one slice in 8 or plane in 24; many: one in 5 or 12, and more work on the rest, as release 0.2.0
  error_map: false  # also give each pixel's likely error
coils:
  crop: 0  # the prior finds the background itself
