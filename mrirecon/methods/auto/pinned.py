"""The constants of shared physics that the shipped priors of `method=auto` were trained and tuned with."""

from mrirecon.core.estimators import Estimators

ESTIMATORS = Estimators(
    bright_quantile=0.99,
    most_peak_ratio=20,
    outer_divisor=8,
    empty_rays=0.08,
    texture_factor=6,
    density_iterations=30,
    power_iterations=15,
    eigenvalue_margin=1.1,
)
