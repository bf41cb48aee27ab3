# @package _global_
# Radial NeRF: a coordinate network fitted to one scan's spokes.
defaults:
  - override /sampling: golden
method:
  name: nerf_radial
  _target_: mrirecon.methods.nerf_radial.NerfRadial
  network: ${preset:grid,mlp}  # feature grids with a small MLP, or the paper's Table III
  renderer: fourier  # fourier draws the image once and applies a NUFFT; rays integrates along every ray
  steps: ${preset:200,500}
  learning_rate: ${if:${equal:${.network},grid},1.0,3.0e-4}
  density_weighted: ${preset:true,false}
  weight: ${preset:0.004,0}  # of wavelet sparsity: √(weight² + (noise_weight · noise level)²)
  noise_weight: ${preset:0.27,0}
  width: ${if:${equal:${.network},grid},16,256}
  bands: 20  # of the MLP's positional encoding
  empty_block: 4  # outside the object the MLP is read once in each block of this side; 1 reads every pixel
  rays: 4096  # a step, for renderer=rays
  mixed_precision: true  # bfloat16, where the hardware has it
