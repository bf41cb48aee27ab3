"""One reader a file format, and what the readers share. `detect` chooses among them."""
