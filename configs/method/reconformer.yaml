# @package _global_
# Baseline: ReconFormer, a trained recurrent transformer.
defaults:
  - override /sampling: equispaced
method:
  name: reconformer
  _target_: mrirecon.methods.reconformer.ReconFormerMethod
  channels: ${preset:[36,36,36],[96,48,24]}  # this and the next two have an entry for each unit
  scales: ${preset:[0.25,0.5,1],[0.5,1,1.5]}
  depths: ${preset:[1,1,1],[2,1,1]}
  iterations: ${preset:3,5}
  heads: ${preset:3,6}
  window: ${preset:4,8}
  patch: ${preset:4,1}  # the network works on squares of this side
  residual: ${preset:true,false}  # each unit adds a correction
  recompute: ${preset:false,true}  # trade time for training memory
  keep_measured: false  # put the samples back in every coil of the result
training:
  steps: ${preset:null,100000}  # preset=paper trains as the Generalized INR paper does
  minutes: ${preset:2.5,null}
  learning_rate: ${preset:7.0e-4,1.0e-4}
  final_rate: ${preset:0.01,0.39}
  warmup: ${preset:0.02,0}
  crop: ${preset:64,null}
  reuse: ${preset:4,1}
  augment: ${preset:true,false}
