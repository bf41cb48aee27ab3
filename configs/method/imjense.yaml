# @package _global_
# IMJENSE: the image and its coil maps, fitted together.
defaults:
  - override /sampling: equispaced
method:
  name: imjense
  _target_: mrirecon.methods.imjense.Imjense
  network: ${preset:siren,siren,grid}  # two SIRENs; pixels is their control; grid is feature grids with a small MLP
  ensemble: 1  # average this many independent fits, and store their spread
  steps: ${preset:120,1500,300}
  learning_rate: ${if:${equal:${.network},grid},1.3,${preset:3.0e-4,1.0e-4,1.0e-4}}
  pixel_batch: ${preset:1024,null,null}  # pixels in each update of the SIRENs; null is the whole image
  momentum: ${preset:0.8,0,0}  # of the gradient that those batches follow
  width: ${if:${equal:${.network},grid},16,${preset:64,256,256}}
  layers: ${preset:6,8,8}  # of a SIREN, with its output layer
  w0: 31
  activation: sine
  start_maps: ${preset:calibrated,random}
  order: ${preset:10,15}  # polynomial terms along each axis
  maps_learning_rate: ${if:${equal:${.start_maps},random},0.1,8.0e-3}
  data_term: ${preset:l1,mean_l1,l2}  # l1 and l2 are sums; mean_l1 has the scale of the authors' code
  rounding: ${preset:2,2,2}  # l1 is rounded off within this many noise levels
  regulariser: ${preset:tv,tv,wavelet}  # wavelet is a logarithmic penalty on shift-invariant Haar coefficients
  tv_weight: ${preset:0.001,3.8,0.0013}
  noise_weight: ${preset:0.06,0,0.19}  # the weight is √(tv_weight² + (noise_weight · noise level)²)
  keep_measured: true  # put Cartesian samples back in every coil
  mixed_precision: ${preset:false,false,true}  # bfloat16, where the hardware has it
