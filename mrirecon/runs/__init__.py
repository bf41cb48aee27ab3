"""One job: its weights, its folder, resuming, exports and W&B."""
