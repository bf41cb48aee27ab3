# Sparse second differences.
_target_: lab.curvature
