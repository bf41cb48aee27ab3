# An MLP with Gabor activations.
_target_: lab.Gabor
width: 64
