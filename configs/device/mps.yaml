# @package _global_
# Apple's GPU.
device:
  name: mps
  _target_: mrirecon.core.settings.DeviceSettings
  kind: mps
  index: null  # which GPU; null is the first, or this process's own under torchrun
  threads: null  # CPU threads; null is torch's choice
  processes: null  # scans side by side, with one thread each; null is one for each thread of a CPU, and one on a GPU
