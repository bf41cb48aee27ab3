# @package _global_
# Radial NeRF: a coordinate network fitted to one scan's spokes.
defaults:
  - override /sampling: golden
method:
  name: nerf_radial
  _target_: mrirecon.methods.nerf_radial.NerfRadial
  network: ${preset:mlp,mlp,grid}  # the paper's Table III; pixels is its control; grid is feature grids with a small MLP
  ensemble: 1  # average this many independent fits, and store their spread
  renderer: fourier  # fourier draws the image once and applies a NUFFT; rays integrates along every ray
  steps: ${preset:${if:${equal:${.network},grid},200,${if:${equal:${.renderer},rays},10,50}},500,200}  # passes over the pixels or rays
  learning_rate: ${for_own_network:${if:${equal:${.network},grid},1.0,${preset:${if:${equal:${.renderer},rays},3.0e-4,6.0e-4},3.0e-4,3.0e-4}}}
  optimiser: ${preset:soap,adam,adam}  # for batches of pixels
  pixel_batch: ${preset:2048,null,null}  # pixels in each update of the MLP; null is the whole image
  momentum: ${preset:0.87,0,0}  # of the gradient that those batches follow
  admm_penalty: null  # with one, the batches follow an auxiliary image, which ADMM ties to the network this strongly
  weight_decay: 0  # of the network's matrices in those batches, as in AdamW
  start_path: null  # a stored field of the same network, to start from
  density_weighted: ${preset:true,false}
  weight: ${preset:0,0,0.004}  # of wavelet sparsity, which the paper lacks: √(weight² + (noise_weight · noise level)²)
  noise_weight: ${preset:0,0,0.27}
  copies: ${preset:${if:${equal:${.renderer},rays},1,2},1,1}  # of the MLP, which follow one gradient; the image is their mean
  width: ${if:${equal:${.network},grid},16,${preset:${if:${equal:${.renderer},rays},72,64},256,256}}
  bands: ${preset:6,20,20}  # of the MLP's positional encoding
  coordinate_gain: ${preset:0.2,0.5,0.5}  # the factor on its plain coordinates, in image sizes
  band_gain: ${preset:0.1,1.5,1.5}  # the factor on its bands
  empty_block: ${preset:4,1,4}  # outside the object the MLP is read once in each block of this side; 1 reads every pixel
  rays: ${preset:256,4096,4096}  # in each update of renderer=rays, as whole spokes
  every_ray: ${preset:true,true,false}  # false ends a step of renderer=rays after one update
  mixed_precision: ${preset:false,false,true}  # bfloat16, where the hardware has it
