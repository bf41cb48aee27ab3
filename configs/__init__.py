"""The Hydra configs, installed as `mrirecon.configs`."""
