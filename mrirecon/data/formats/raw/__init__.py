"""Scanners' raw data, and the public data sets that are made of it."""
