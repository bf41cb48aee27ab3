# @package _global_
# Trains a diffusion prior for infusion, and scores it by plug-and-play.
defaults:
  - override /sampling: poisson
method:
  name: diffusion_prior
  _target_: mrirecon.methods.diffusion_prior.DiffusionPrior
  architecture: ${preset:small,ddpm}
  channels: ${preset:[32,64,96],[128,128,256,256,256]}
  blocks: ${preset:2,4}
  log_level_mean: ${preset:-2.7,-1.2}  # of the noise levels trained on
  log_level_deviation: ${preset:1.0,1.2}
training:
  steps: ${preset:null,200000}
  minutes: ${preset:2.5,null}
  batch_size: ${preset:8,16}
  learning_rate: ${preset:1.5e-3,2.0e-4}
  final_rate: ${preset:0.01,1}
  average: ${preset:0.998,0.9999}
  crop: ${preset:64,192}
  reuse: ${preset:32,1}
  zoom: ${preset:0.55,1}
  validation_slices: 4
