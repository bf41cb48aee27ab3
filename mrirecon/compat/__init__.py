"""Backward compatibility: what only the configs, checkpoints and run folders of earlier releases need."""
