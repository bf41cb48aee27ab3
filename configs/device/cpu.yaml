# @package _global_
# The CPU.
device:
  name: cpu
  _target_: mrirecon.core.settings.DeviceSettings
  kind: cpu
  index: null  # which GPU; null is the first, or this process's own under torchrun
  threads: null  # CPU threads; null is torch's choice
