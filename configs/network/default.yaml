# @package _global_
# The method's own.
network:
  name: default
  _target_: mrirecon.pipeline.shipped_parts.Builtin
