# @package _global_
# Baseline: zero-shot self-supervised learning, of an unrolled network on the one scan.
defaults:
  - override /sampling: equispaced
method:
  name: zs_ssl
  _target_: mrirecon.methods.zs_ssl.ZsSsl
  blocks: ${preset:2,15}  # of the ResNet
  width: ${preset:32,64}
  unrolls: ${preset:4,10}
  iterations: ${preset:4,10}  # of conjugate gradients in each
  neutral_start: ${preset:true,false}  # the ResNet starts by changing nothing, and each solve starts from its output
  sense_iterations: ${preset:30,0}  # before the first unroll; 0 starts from the zero-filled image
  validation_share: ${preset:0.1,0.2}  # of the samples, to stop by
  loss_share: ${preset:0.25,0.4}  # of the rest, which each split asks the network for
  splits: ${preset:10,25}  # an epoch takes each once
  steps: ${preset:150,7500}  # the most; 0 is the untrained control
  largest_size: ${preset:1.3,null}  # a scan that costs more than this gets fewer steps; 1.3 is 256² with 8 coils
  patience: ${preset:6,25}  # epochs without a better validation loss, after which it stops
  learning_rate: ${preset:1.0e-3,5.0e-4}
  final_rate: ${preset:0.05,1}  # the share of the learning rate at which its cosine ends
  mixed_precision: ${preset:true,false}  # bfloat16, where the hardware has it
  keep_measured: ${preset:true,false}  # put Cartesian samples back in every coil
