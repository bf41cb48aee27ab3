"""The papers' experiments: their definitions, and the cells that they and sweeps are made of."""
