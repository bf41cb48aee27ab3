"""Noise estimation from the SENSE residual: by what no image can explain of the samples of several coils.

Noise is otherwise measured at the edge of k-space, which a scanner's filter may have damped.
"""

from mrirecon.methods.auto.iteration import Estimate
from mrirecon.physics.operators import inner

_LEAST_SPARE = 0.25  # the share of the samples that a least-squares fit must leave over
_USUAL_EXCESS = 1.25  # on unfiltered scans, the fit left 0.7 to 1.2 times the noise at the edge
_MOST_FACTOR, _ITERATIONS = 6, 6


def missed_factor(start: Estimate) -> float:
    """The factor by which the start's noise level is too low. It is 1 unless that is clear."""
    measured, noise = start.data.measured, start.noise
    if measured.mask is None or measured.coils == 1 or not noise:
        return 1
    samples = measured.coils * int(measured.mask.sum())
    spare = samples - (1 - start.null_space_fraction) * start.image.numel()
    if spare < _LEAST_SPARE * samples:
        return 1
    fitted = start.image + start.correction(_ITERATIONS)  # which undoes the damping of the start
    residual = start.data.operator.forward(fitted) - measured.kspace
    found = (float(inner(residual, residual)) / spare) ** 0.5
    return min(max(found / noise / _USUAL_EXCESS, 1), _MOST_FACTOR)
