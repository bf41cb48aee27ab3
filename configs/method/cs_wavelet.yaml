# @package _global_
# Baseline: compressed sensing with shift-invariant wavelets.
defaults:
  - override /sampling: equispaced
method:
  name: cs_wavelet
  _target_: mrirecon.methods.compressed_sensing.CsWavelet
  weight: 0.002  # λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.17
  iterations: 100
  wavelet: haar
  levels: 3
  keep_measured: true  # put Cartesian samples back in every coil
