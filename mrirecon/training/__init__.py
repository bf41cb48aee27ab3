"""A network trained on a data set."""
