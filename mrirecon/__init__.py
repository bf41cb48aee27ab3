"""Reconstruction of undersampled MRI."""
