"""Scan-specific fitting of an implicit neural representation (INR)."""
