# @package _global_
# Score another tool's images. export=[kspace] writes the problems that it is to solve.
defaults:
  - override /sampling: equispaced

method:
  name: external
  _target_: mrirecon.methods.external.External
  path: null  # a folder, glob or file, with an image named after each input; 'bart/R${R}' follows a sweep
  key: null  # the variable, if a file holds several arrays
  label: null  # the row's name in tables, such as BART
  scale: 1  # a factor on the images, or fit: for each file, the factor that brings it nearest to the reference
  reorient: []  # any of transpose, flip_y, flip_x, flip_z, which are done in the order given
  seconds: null  # what the tool took for each slice, frame or volume
