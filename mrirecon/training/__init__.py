"""The loops that fit one scan or train on a data set."""
