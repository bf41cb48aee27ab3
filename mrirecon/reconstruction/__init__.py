"""What stands around any method: its weights, ensembles, held-out samples, and one scan from end to end."""
