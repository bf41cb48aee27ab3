# @package _global_
# The method's own.
optimiser:
  name: default
  _target_: mrirecon.pipeline.shipped_parts.Builtin
