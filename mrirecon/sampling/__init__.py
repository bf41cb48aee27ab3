"""Masks and trajectories, and their application to a scan."""
