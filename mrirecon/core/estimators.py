"""The constants with which a measurement's brightness, noise level and density compensation are estimated."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimators:
    """Estimator constants. A method that was trained with some pins them in its `Needs`, so defaults can change.

    Attributes:
        most_peak_ratio: of the peak to the brightness, for an object that fills under a hundredth of the image.
        outer_divisor: noise is measured on the outermost of so many parts of the samples.
        empty_rays: the quantile of a projection's rays that is taken to miss the object.
        texture_factor: with one coil nothing tells noise from texture, and in brain images texture is most of it.
        eigenvalue_margin: power iteration comes from below, and too low a value makes gradient steps diverge.
    """

    bright_quantile: float = 0.99
    most_peak_ratio: float = 20
    outer_divisor: int = 8
    empty_rays: float = 0.08
    texture_factor: float = 6
    density_iterations: int = 30
    power_iterations: int = 15
    eigenvalue_margin: float = 1.1
