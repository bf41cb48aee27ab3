# @package _global_
# Scan-specific SIREN for parallel imaging, with ESPIRiT maps.
defaults:
  - override /sampling: equispaced
method:
  name: siren
  _target_: mrirecon.methods.siren.Siren
  anatomy: knee  # which of the paper's two settings preset=paper takes: brain or knee
  steps: ${preset:160,4000}
  optimiser: ${preset:soap,adam}
  learning_rate: ${preset:2.0e-3,1.0e-4}
  final_rate: ${preset:0.02,1}  # the share of the learning rate at which its cosine ends
  coupling: ${preset:0.005,null}  # ties the network to a free image that carries the loss; null fits the network directly
  pixel_share: 0.35  # when coupled, the network sees this share of the pixels a step, in batches
  batch_size: 3072
  layers: ${preset:4,${if:${equal:${.anatomy},brain},10,8}}  # with the output layer
  width: ${preset:128,256}
  w0: ${preset:30,${if:${equal:${.anatomy},brain},10,25}}
  first_w0: ${preset:200,null}  # the first layer's w0 at 256 pixels, growing with the image; null is w0
  activation: sine  # relu is the paper's first ablation
  data_term: ${preset:l1,mean_l1}  # l1 and l2 are sums; mean_l1 has the scale of the authors' code
  regulariser: tv  # or wavelet
  tv_weight: ${preset:0.002,${if:${equal:${.anatomy},brain},0.05,3}}  # 0 is the second ablation
  noise_weight: ${preset:0.12,0}  # the weight is √(tv_weight² + (noise_weight · noise level)²)
  keep_measured: true  # put Cartesian samples back; false is the third ablation
  mixed_precision: true  # bfloat16, where the hardware has it
