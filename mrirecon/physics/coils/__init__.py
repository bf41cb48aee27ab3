"""Receive coils: calibration, maps and compression."""
