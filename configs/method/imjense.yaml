# @package _global_
# IMJENSE: the image and its coil maps, fitted together.
defaults:
  - override /sampling: equispaced
method:
  name: imjense
  _target_: mrirecon.methods.imjense.Imjense
  network: ${preset:grid,siren}  # feature grids with a small MLP, or two SIRENs
  steps: ${preset:300,1500}
  learning_rate: ${if:${equal:${.network},grid},1.3,1.0e-4}
  width: ${if:${equal:${.network},grid},16,256}
  layers: 8  # of a SIREN, with its output layer
  w0: 31
  activation: sine
  start_maps: ${preset:calibrated,random}
  order: ${preset:10,15}  # polynomial terms along each axis
  maps_learning_rate: ${if:${equal:${.start_maps},random},0.1,8.0e-3}
  data_term: ${preset:l2,mean_l1}  # l1 and l2 are sums; mean_l1 has the scale of the authors' code
  regulariser: ${preset:wavelet,tv}  # wavelet is a logarithmic penalty on shift-invariant Haar coefficients
  tv_weight: ${preset:0.0013,3.8}
  noise_weight: ${preset:0.19,0}  # the weight is √(tv_weight² + (noise_weight · noise level)²)
  keep_measured: true  # put Cartesian samples back in every coil
  mixed_precision: true  # bfloat16, where the hardware has it
