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
  keep_measured: false  # put Cartesian samples back in every coil
training:
  steps: ${preset:null,390625}  # EDM's 200 M images
  minutes: ${preset:2.5,null}
  batch_size: ${preset:8,512}
  batch_part: ${preset:null,2}  # the paper's network needs 2.5 GB for each image
  beta2: ${preset:0.99,0.999}
  learning_rate: ${preset:1.5e-3,1.0e-3}
  final_rate: ${preset:0.01,1}
  warmup: ${preset:0.02,0.05}  # EDM's 10 M images
  average: ${preset:0.998,0.999290469}  # EDM's half-life of 0.5 M images
  average_ramp: ${preset:null,0.05}
  crop: ${preset:64,192}
  reuse: ${preset:32,1}
  zoom: ${preset:0.55,1}
  validation_slices: 4
