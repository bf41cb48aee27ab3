# @package _global_
# INFusion: a coordinate network regularised by a diffusion prior.
defaults:
  - override /sampling: poisson
method:
  name: infusion
  _target_: mrirecon.methods.infusion.Infusion
  network: mlp  # pixels is its control: the same loss on free pixels
  ensemble: 1  # average this many independent fits, and store their spread
  prior: ${preset:wide,wide,heads}  # which shipped one, if there is no checkpoint; heads is that of release 0.1.0
  prior_weight: ${preset:${if:${equal:${.distance},lpips},0.0005,0.8},0.032,0.8}  # 0 switches the prior off
  final_weight: ${preset:0.6,0.0067}  # the share of prior_weight at which its exponential fall ends
  distance: ${preset:squared,lpips}  # to the prior's sample; lpips needs VGG16's weights
  backbone: null  # that file; null fetches them from Hugging Face on first use
  levels: ${preset:annealed,paper}  # of the added noise; paper: from a falling floor to first_level; annealed: near the floor
  first_level: ${preset:0.08,1}
  last_level: ${preset:0.003,0}  # the floor ends at √(last_level² + (last_level_per_noise · noise level)²)
  last_level_per_noise: ${preset:0.25,0}
  added_noise: ${preset:0.3,1}  # the share of that level which is really added
  sampler: euler  # or heun, which calls the prior twice a step
  sampler_steps: ${preset:1,10}
  prior_slices: 2  # random slices a step, in the hybrid 3D form
  regulariser: none  # wavelet adds sparsity beside the prior, as the authors' code does
  steps: ${preset:150,8000,180}
  optimiser: ${preset:adam,adam,soap}
  learning_rate: ${for_own_network:${preset:6.0e-3,1.0e-3,1.0e-2}}
  final_rate: ${preset:0.02,1}  # the share of the learning rate at which its cosine ends
  pixel_batch: ${preset:512,null,null}  # pixels in each update; null is the whole image
  momentum: ${preset:0.9,0,0}  # of the gradient that those batches follow
  admm_penalty: null  # with one, the batches follow an auxiliary image, which ADMM ties to the network this strongly
  weight_decay: 0  # of the network's matrices in those batches, as in AdamW
  start_path: null  # a stored field of the same network, to start from
  coupling: ${preset:null,null,0.005}  # ties the network to a free image that carries the loss; null has no such image
  pixel_share: 0.45  # when coupled, the network sees this share of the pixels a step, in batches
  batch_size: 3072
  layers: ${preset:5,4,3}  # hidden ones
  width: ${preset:96,256,128}
  features: ${preset:192,128,256}
  frequency_scale: ${preset:null,9}  # cycles per field of view; null takes it from the next key
  pixels_per_cycle: ${preset:27,16,16}  # at that spread of the Fourier features
  form: hybrid  # in 3D: hybrid returns a z column for each y and x; coordinates takes all three
  hybrid_width: ${preset:256,3200}
  wavelet: ${preset:haar,db3}
  wavelet_weight: ${preset:0.002,0.006}  # λ = √(wavelet_weight² + (wavelet_noise_weight · noise level)²)
  wavelet_noise_weight: ${preset:0.17,0}
  keep_measured: ${preset:false,false,true}  # put Cartesian samples back in every coil
  mixed_precision: ${preset:false,false,true}  # bfloat16, where the hardware has it
