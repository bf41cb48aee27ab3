"""Neural networks, as plain torch modules."""
