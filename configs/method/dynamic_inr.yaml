# @package _global_
# For a series: one field of time and place, which can be drawn between the frames.
defaults:
  - override /sampling: golden
method:
  name: dynamic_inr
  _target_: mrirecon.methods.dynamic_inr.DynamicInr
  network: tiles  # a small sine network for each block of pixels and frames; pixels is the control
  ensemble: 1  # average this many independent fits, and store their spread
  steps: 60
  learning_rate: ${for_own_network:0.045}  # null has a short trial choose it
  pixel_batch: 8192  # pixels in each update of a network that is given as a part; null is the whole series
  momentum: 0.9  # of the gradient that those batches follow
  admm_penalty: 0.015  # with one, the batches follow an auxiliary series, which ADMM ties to the network this strongly
  weight_decay: 0  # of the network's matrices, as in AdamW
  start_path: null  # a stored field of the same network, to start from
  layers: 4  # with the output layer
  width: 32
  weight: 0.0006  # of low rank: λ = √(weight² + (noise_weight · noise level)²), for an image of brightness 1
  noise_weight: 0.1
  motion_share: 1  # of λ, for the total variation along the motion between frames
  spatial_share: 0.1  # likewise, for that within each frame
  keep_measured: true  # put Cartesian samples back in every coil
