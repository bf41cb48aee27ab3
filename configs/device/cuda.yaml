# @package _global_
# An NVIDIA GPU.
device:
  name: cuda
  _target_: mrirecon.core.settings.DeviceSettings
  kind: cuda
  index: null  # which GPU; null is the first, or this process's own under torchrun
  threads: null  # CPU threads; null is torch's choice
  processes: null  # scans side by side, with one thread each; null is one for each thread of a CPU, and one on a GPU
