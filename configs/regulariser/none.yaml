# @package _global_
# The data term alone.
regulariser:
  name: none
  _target_: mrirecon.pipeline.shipped_parts.NoRegulariser
