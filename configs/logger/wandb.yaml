# @package _global_
# Weights & Biases: online when credentials exist, otherwise offline.
logger:
  name: wandb
  _target_: mrirecon.core.settings.LoggerSettings
  mode: auto  # auto, online, offline or disabled; auto honours WANDB_MODE
  project: mrirecon
  entity: null
  group: null  # a sweep fills this in
  share_data: false  # also send images, file names and paths
