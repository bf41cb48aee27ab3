"""Typed settings, checked without importing torch."""
