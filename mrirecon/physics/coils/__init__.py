"""Receive coils: autocalibration, sensitivity maps, prewhitening and coil compression."""
