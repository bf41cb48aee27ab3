"""Artefact corrections for real scans: found from the measured samples alone, corrected, and reported."""
