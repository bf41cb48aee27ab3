"""Scores, figures, tables and reports."""
