"""Frequency and phase drift between averages, which moves each along the readout and would blur their sum."""

from dataclasses import dataclass

import numpy as np

ALIGNED = (
    "Its averages drift in phase or position, and were aligned to the first. dataset.align=false adds them as they are."
)

# Chosen by trial.
_FINE = 16  # shifts that are tried in a pixel
_MOST_SHIFT = 1 / 8  # of the field of view
_LEAST_LIKENESS, _STRONG = 0.7, 0.03  # once aligned, over that share of the samples, where noise counts least
_LEAST_GAIN, _LEAST_SIGNIFICANCE = 0.02, 40  # in the squared difference: as a share of it, and in variances of a value


@dataclass(frozen=True)
class Drift:
    """A phase of `constant + slope n` at sample n. `gain` is the share of the squared difference that it explains."""

    constant: float
    slope: float
    gain: float

    def undone(self, samples: np.ndarray) -> np.ndarray:
        """The factors that take it off these samples."""
        return np.exp(-1j * (self.constant + self.slope * samples)).astype(np.complex64)


def drift_between(first: np.ndarray, other: np.ndarray) -> Drift | None:
    """That of `other` along the last axis, if it is evident. Zeros count as not measured."""
    both = (first != 0) & (other != 0)
    with np.errstate(all="ignore"):
        first, other = (np.where(both, values, 0).astype(np.complex128) for values in (first, other))
        products = (other * first.conj()).reshape(-1, first.shape[-1]).sum(0)
        shifts = np.fft.fftfreq(size := _FINE * len(products))
        overlaps = np.fft.fft(products, size) * (np.abs(shifts) <= _MOST_SHIFT)
        peak, norms = int(np.abs(overlaps).argmax()), np.array([np.linalg.norm(first), np.linalg.norm(other)])
        before = np.square(norms).sum() - 2 * products.sum().real
        gain = 2 * (abs(overlaps[peak]) - products.sum().real)
        least = max(before * max(_LEAST_GAIN, _LEAST_SIGNIFICANCE / max(both.sum(), 1)), 1e-8 * norms.prod())
    drift = Drift(float(np.angle(overlaps[peak])), 2 * np.pi * float(shifts[peak]), float(gain / (before or 1)))
    if not gain > least:
        return None
    strong = np.abs(first) >= np.quantile(np.abs(first[both]), 1 - _STRONG)
    first, other = first[strong], (other * drift.undone(np.arange(other.shape[-1])))[strong]
    likeness = np.vdot(first, other).real / (np.linalg.norm(first) * np.linalg.norm(other))
    return drift if likeness > _LEAST_LIKENESS else None
