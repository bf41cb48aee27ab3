"""Total variation and wavelet sparsity of a complex image, in any number of dimensions, with periodic edges.

Both work on the real and imaginary parts stacked along a first axis, which is several times faster than complex
arithmetic.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from mrirecon.physics.nufft import apply_linear

_SMOOTHING = 1e-12
_DUAL_STEPS = 6  # chosen by trial
_DUAL_STEP_SIZE = 0.35  # over the number of axes d. ‖∇‖² ≤ 4d, so any value below 0.5 converges


def to_parts(image: Tensor) -> Tensor:
    """Complex `(...)` to real `(2, ...)`."""
    return torch.stack([image.real, image.imag])


def from_parts(parts: Tensor) -> Tensor:
    return torch.complex(parts[0], parts[1])


def _differences(parts: Tensor, first: int = 1) -> Tensor:
    return torch.stack([parts.roll(-1, axis) - parts for axis in range(first, parts.ndim)])


def _differences_adjoint(differences: Tensor) -> Tensor:
    terms = [along.roll(1, axis) - along for axis, along in enumerate(differences, start=-len(differences))]
    return sum(terms[1:], terms[0])


def total_variation(image: Tensor, isotropic: bool = True, frames: bool = False) -> Tensor:
    """Total variation, Σ|∇x|. The anisotropic form adds the absolute differences of each part along each axis.

    With `frames`, the first axis is time, and is left out.
    """
    differences = apply_linear(to_parts(image), partial(_differences, first=1 + frames), _differences_adjoint)
    if isotropic:
        return (differences.square().sum((0, 1)) + _SMOOTHING).sqrt().sum()
    return differences.abs().sum()


class TotalVariationProximal:
    """The proximal map of isotropic total variation, by projected gradient steps on its dual (Chambolle, 2004).

    Each call continues from the dual of the last one, so a few steps suffice within an outer iteration.
    """

    def __init__(self, steps: int = _DUAL_STEPS, frames: bool = False) -> None:
        self.steps, self.frames = steps, frames
        self._dual: Tensor | None = None

    def __call__(self, image: Tensor, threshold: float) -> Tensor:
        if threshold == 0:
            return image
        parts, axes = to_parts(image) / threshold, image.ndim - self.frames
        dual = parts.new_zeros(axes, *parts.shape) if self._dual is None else self._dual
        for _ in range(self.steps):
            dual.add_(_differences(parts - _differences_adjoint(dual), 1 + self.frames), alpha=_DUAL_STEP_SIZE / axes)
            dual.div_(dual.square().sum((0, 1)).sqrt_().clamp_min_(1))
        self._dual = dual
        return from_parts((parts - _differences_adjoint(dual)) * threshold)


class Wavelets:
    """The undecimated wavelet transform, a tight frame: `synthesise(analyse(x))` is x.

    Its penalty is the L1 norm of the orthogonal transform's detail coefficients, averaged over all shifts of the
    image, so it leaves no block pattern.

    Args:
        name: an orthogonal wavelet of PyWavelets, such as `haar` or `db3`.
    """

    def __init__(self, name: str, levels: int) -> None:
        import pywt

        wavelet = pywt.Wavelet(name)
        self.levels = levels
        self._filters = [[tap / math.sqrt(2) for tap in taps] for taps in (wavelet.dec_lo, wavelet.dec_hi)]
        self._weights: dict[tuple[int, torch.dtype, torch.device], Tensor] = {}

    def analyse(self, parts: Tensor) -> Tensor:
        """The transform, `(2, ...)` to `(band, 2, ...)`: the details from fine to coarse, then the approximation."""
        details = []
        for level in range(self.levels):
            bands = [parts]
            for axis in range(1, parts.ndim):
                bands = [half for band in bands for half in self._split(band, axis, 2**level)]
            parts = bands[0]
            details += bands[1:]
        return torch.stack([*details, parts])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The adjoint, and inverse, of `analyse`."""
        parts = coefficients[-1]
        for level, details in reversed(list(enumerate(coefficients[:-1].chunk(self.levels)))):
            bands = [parts, *details]
            for axis in reversed(range(1, parts.ndim)):
                bands = [self._merge(bands[i : i + 2], axis, 2**level) for i in range(0, len(bands), 2)]
            parts = bands[0]
        return parts

    def penalty(self, image: Tensor, knee: float | None = None) -> Tensor:
        """The L1 penalty. Coefficients above a `knee` count only by their logarithm, so edges are shrunk less."""
        coefficients = apply_linear(to_parts(image), self.analyse, self.synthesise)
        magnitudes = (coefficients.square().sum(1) + _SMOOTHING).sqrt()
        if knee is not None:
            magnitudes = knee * torch.log1p(magnitudes / knee)
        return (magnitudes.flatten(1).sum(1) * self._band_weights(magnitudes).flatten()).sum()

    def shrink(self, image: Tensor, threshold: float) -> Tensor:
        """Soft thresholding of the orthogonal coefficients, averaged over all shifts."""
        return from_parts(self._shrunk(to_parts(image), threshold, level=0, axis=1, detail=False))

    def _shrunk(self, band: Tensor, threshold: float, level: int, axis: int, detail: bool) -> Tensor:
        """Each band is merged back before the next is made, so only a few are ever held."""
        if axis < band.ndim:
            low, high = self._split(band, axis, 2**level)
            low = self._shrunk(low, threshold, level, axis=axis + 1, detail=detail)
            return self._merge([low, self._shrunk(high, threshold, level, axis=axis + 1, detail=True)], axis, 2**level)
        if not detail:
            return band if level + 1 == self.levels else self._shrunk(band, threshold, level + 1, axis=1, detail=False)
        inverse = torch.addcmul(band[0].square(), band[1], band[1]).clamp_min_(_SMOOTHING**2).rsqrt_()
        return band.mul_(inverse.mul_(-threshold * _band_weight(band.ndim - 1, level)).add_(1).clamp_min_(0))

    def _band_weights(self, magnitudes: Tensor) -> Tensor:
        dimensions = magnitudes.ndim - 1
        if (key := (dimensions, magnitudes.dtype, magnitudes.device)) not in self._weights:
            weights = [
                _band_weight(dimensions, level) for level in range(self.levels) for _ in range(2**dimensions - 1)
            ]
            self._weights[key] = magnitudes.new_tensor([*weights, 0]).reshape(-1, *[1] * dimensions)
        return self._weights[key]

    def _split(self, band: Tensor, axis: int, spacing: int) -> list[Tensor]:
        shifted = [band] + [band.roll(tap * spacing, axis) for tap in range(1, len(self._filters[0]))]
        return [_weighted_sum(shifted, taps) for taps in self._filters]

    def _merge(self, halves: Sequence[Tensor], axis: int, spacing: int) -> Tensor:
        terms = [_weighted_sum(halves, taps) for taps in zip(*self._filters, strict=True)]
        for tap, term in enumerate(terms[1:], start=1):
            terms[0] += term.roll(-tap * spacing, axis)
        return terms[0]


def _band_weight(dimensions: int, level: int) -> float:
    return 2 ** (-dimensions * (level + 1) / 2)


def _weighted_sum(terms: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    total = terms[0] * weights[0]
    for term, weight in zip(terms[1:], weights[1:], strict=True):
        total.add_(term, alpha=weight)
    return total
