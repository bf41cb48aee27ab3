# @package _global_
# Baseline: TransUNet, trained to clean the zero-filled image.
defaults:
  - override /sampling: golden
method:
  name: transunet
  _target_: mrirecon.methods.transunet.TransUNetMethod
  stem_channels: ${preset:16,64}
  units: ${preset:[1,1,2],[3,4,9]}
  width: ${preset:128,768}
  layers: ${preset:2,12}
  heads: ${preset:4,12}
  mlp_width: ${preset:256,3072}
  dropout: ${preset:0,0.1}
  decoder_channels: ${preset:[64,48,32,16,16],[512,256,128,64,16]}
  batch_norm: ${preset:false,true}  # false normalises by groups
  input_skip: ${preset:true,false}  # show the input to the last layers
  keep_measured: false  # put Cartesian samples back in every coil
training:
  epochs: ${preset:null,150}
  minutes: ${preset:2.5,null}
  batch_size: ${preset:1,4}
  batch_part: ${if:${method.batch_norm},${training.batch_size},null}  # BatchNorm sees the whole batch
  learning_rate: ${preset:2.0e-3,1.0e-4}
  reuse: ${preset:4,1}
