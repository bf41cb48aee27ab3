"""A network fitted to one scan."""
