# @package _global_
# IMJENSE: the image and its coil maps, fitted together.
defaults:
  - override /sampling: equispaced
method:
  name: imjense
  _target_: mrirecon.methods.imjense.Imjense
  network: ${preset:tiles,siren,grid}  # siren is the paper's two; tiles has a small one for each 16² pixels; pixels is the control; grid is feature grids with a small MLP
  ensemble: 1  # average this many independent fits, and store their spread
  steps: ${preset:${if:${equal:${.network},siren},150,120},1500,300}
  learning_rate: ${for_own_network:${if:${equal:${.network},grid},1.3,${if:${equal:${.network},tiles},0.045,${preset:4.5e-4,1.0e-4,1.0e-4}}}}  # null has a short trial choose it
  pixel_batch: ${preset:1024,null,null}  # pixels in each update of the SIRENs; null is the whole image
  momentum: ${preset:${if:${equal:${.network},siren},0.9,0.95},0,0}  # of the gradient that those batches follow
  admm_penalty: ${preset:${if:${equal:${.network},siren},null,0.015},null,null}  # with one, the batches follow an auxiliary image, which ADMM ties to the network this strongly
  weight_decay: 0  # of the network's matrices in those batches, as in AdamW
  start_path: null  # a stored field of the same network, to start from
  width: ${if:${equal:${.network},grid},16,${if:${equal:${.network},tiles},32,${preset:80,256,256}}}
  layers: ${if:${equal:${.network},tiles},4,${preset:6,8,8}}  # of a SIREN, with its output layer
  w0: 31
  first_w0: ${preset:240,null,null}  # the first layer's w0 at 256 pixels, growing with the image; null is w0
  activation: sine
  start_maps: ${preset:calibrated,random}
  order: ${preset:10,15}  # polynomial terms along each axis
  maps_learning_rate: ${if:${equal:${.start_maps},random},0.1,8.0e-3}
  data_term: ${preset:l1,mean_l1,l2}  # l1 and l2 are sums; mean_l1 has the scale of the authors' code
  rounding: 2  # l1 is smoothed: below this many noise levels, or hundredths of the brightness, it is a square
  widen_rounding: ${preset:true,false,false}  # early in the fit, that limit follows the largest error
  regulariser: ${preset:tv,tv,wavelet}  # wavelet is a logarithmic penalty on shift-invariant Haar coefficients
  tv_weight: ${preset:0.0005,3.8,0.0013}
  noise_weight: ${preset:0.1,0,0.19}  # the weight is √(tv_weight² + (noise_weight · noise level)²)
  keep_measured: true  # put Cartesian samples back in every coil
  mixed_precision: ${preset:false,false,true}  # bfloat16, where the hardware has it
