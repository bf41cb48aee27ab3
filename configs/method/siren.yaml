# @package _global_
# Scan-specific SIREN for parallel imaging, with ESPIRiT maps.
defaults:
  - override /sampling: equispaced
method:
  name: siren
  _target_: mrirecon.methods.siren.Siren
  network: ${preset:tiles,siren,siren}  # siren is the paper's two; tiles has a small one for each 16² pixels; pixels is the control
  ensemble: 1  # average this many independent fits, and store their spread
  anatomy: knee  # which of the paper's two settings preset=paper takes: brain or knee
  steps: ${preset:${if:${equal:${.network},siren},150,120},4000,160}
  optimiser: ${preset:adam,adam,soap}
  learning_rate: ${for_own_network:${if:${equal:${.network},tiles},0.045,${preset:${if:${equal:${.activation},relu},2.0e-3,4.5e-4},1.0e-4,2.0e-3}}}  # null has a short trial choose it
  final_rate: ${preset:0.02,1}  # the share of the learning rate at which its cosine ends
  pixel_batch: ${preset:1024,null,null}  # pixels in each update; null is the whole image
  momentum: ${preset:${if:${equal:${.network},siren},0.9,0.95},0,0}  # of the gradient that those batches follow
  admm_penalty: ${preset:${if:${equal:${.network},siren},null,0.015},null,null}  # with one, the batches follow an auxiliary image, which ADMM ties to the network this strongly
  weight_decay: 0  # of the network's matrices in those batches, as in AdamW
  start_path: null  # a stored field of the same network, to start from
  coupling: ${preset:null,null,0.005}  # ties the networks to a free image that carries the loss; null has no such image
  pixel_share: 0.35  # when coupled, the network sees this share of the pixels a step, in batches
  batch_size: 3072
  layers: ${if:${equal:${.network},tiles},4,${preset:6,${if:${equal:${.anatomy},brain},10,8},4}}  # with the output layer
  width: ${if:${equal:${.network},tiles},32,${preset:80,256,128}}
  w0: ${preset:30,${if:${equal:${.anatomy},brain},10,25}}
  first_w0: ${preset:240,null,200}  # the first layer's w0 at 256 pixels, growing with the image; null is w0
  activation: sine  # relu is the paper's first ablation
  data_term: ${preset:l1,mean_l1}  # l1 and l2 are sums; mean_l1 has the scale of the authors' code
  rounding: 2  # l1 is smoothed: below this many noise levels, or hundredths of the brightness, it is a square
  widen_rounding: ${preset:true,false,false}  # early in the fit, that limit follows the largest error
  regulariser: tv  # or wavelet
  tv_weight: ${preset:0.0005,${if:${equal:${.anatomy},brain},0.05,3},0.002}  # 0, with noise_weight, is the second ablation
  noise_weight: ${preset:0.1,0,0.12}  # the weight is √(tv_weight² + (noise_weight · noise level)²)
  keep_measured: true  # put Cartesian samples back; false is the third ablation
  mixed_precision: ${preset:false,false,true}  # bfloat16, where the hardware has it
