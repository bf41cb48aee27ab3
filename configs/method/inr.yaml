# @package _global_
# Baseline: INFusion's coordinate network, alone or with wavelet sparsity.
defaults:
  - override /sampling: poisson
method:
  name: inr
  _target_: mrirecon.methods.inr.Inr
  network: mlp  # pixels is its control: the same loss on free pixels
  ensemble: 1  # average this many independent fits, and store their spread
  regulariser: wavelet  # or none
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
