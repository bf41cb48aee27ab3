# @package _global_
# The method's own.
data_term:
  name: default
  _target_: mrirecon.pipeline.shipped_parts.Builtin
