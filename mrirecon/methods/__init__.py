"""One reconstruction method a file."""
