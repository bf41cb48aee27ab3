# @package _global_
# Weights & Biases: online when credentials exist, otherwise offline.
logger:
  name: wandb
  _target_: mrirecon.core.settings.LoggerSettings
  mode: auto  # auto, online, offline or disabled; auto obeys wandb offline, wandb disabled and WANDB_MODE
  project: null  # null is WANDB_PROJECT or that of wandb init, or else mrirecon
  entity: null  # null is WANDB_ENTITY or that of wandb init, or else your default one
  group: null  # null is WANDB_RUN_GROUP, or else a sweep's name
  share_data: false  # also send images, file names, paths and the machine's name
