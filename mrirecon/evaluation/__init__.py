"""Metrics, and one scan's pictures."""
