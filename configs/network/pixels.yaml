# @package _global_
# The control: the same loss on free pixels, with no network.
network:
  name: pixels
  _target_: mrirecon.pipeline.shipped_parts.Builtin
