# @package _global_
# Half the summed squared error.
data_term:
  name: l2
  _target_: mrirecon.pipeline.shipped_parts.SquaredError
