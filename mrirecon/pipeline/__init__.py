"""The reconstruction pipeline: read, correct, split, calibrate, solve, join. It knows no folder."""
