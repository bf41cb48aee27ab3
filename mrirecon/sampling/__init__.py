"""Retrospective undersampling: masks and trajectories, and their application to a scan."""
