# Gradient descent. This comment is its line in --help.
_target_: lab.Landweber
rounds: 20
