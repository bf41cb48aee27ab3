# @package _global_
# Only the run's folder.
logger:
  name: none
  _target_: mrirecon.core.settings.LoggerSettings
  mode: disabled
