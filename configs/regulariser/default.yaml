# @package _global_
# The method's own.
regulariser:
  name: default
  _target_: mrirecon.pipeline.shipped_parts.Builtin
