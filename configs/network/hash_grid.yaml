# @package _global_
# A multiresolution hash encoding with a small MLP (Müller et al., 2022).
network:
  name: hash_grid
  _target_: mrirecon.networks.hash_grid.HashGridSettings
  levels: 8
  features: 2  # of each level
  log2_table_size: 19  # a level that fits into its table has no collisions
  coarsest: 16  # cells along each axis
  finest: null  # null follows the image
  width: 32  # of the MLP
  layers: 1  # hidden ones
