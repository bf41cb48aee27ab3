"""Data sets, file readers and simulation."""
