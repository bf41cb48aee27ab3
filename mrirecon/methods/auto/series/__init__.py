"""`method=auto` for a series, whose frames are solved together."""
