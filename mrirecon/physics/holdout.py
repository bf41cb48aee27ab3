"""Hold-out validation in k-space, as in SSDU (Yaman et al., 2020): a fit is judged without a reference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Measurement
from mrirecon.core.seeding import derive_seed
from mrirecon.core.series import Series
from mrirecon.physics.coils.calibration import calibration_region
from mrirecon.physics.equispaced import find_equispaced
from mrirecon.physics.noise import sample_radii
from mrirecon.physics.operators import Fourier, fourier_operator, inner

# Chosen by trial.
_GRID_SHARE, _SPOKE_SHARE = 0.15, 0.1
_LEAST_SAMPLES = 16
_MOST_OCTAVES = 7
_RUN = 3  # a lone sample follows from its neighbours on the line, and so would say little about the gaps between lines
_LEAST_SPOKES = 4
_LEAST_CURVES = 30  # with fewer, a whole one would leave too wide a gap
_PIECE = 6  # cycles per field of view along a curve
_WIDEST_CALIBRATION = 32  # the side of the calibration region that is never held out
_CENTRE_REACH, _CENTRE_DIVISOR = 8, 6  # nor are samples this near the centre, or within a sixth of a short axis
_MOST_DENSE_RADIUS = 0.3  # the most of a spoke's reach that is left out of the error
_LEAST_GAIN = 1e-4  # in the error, over an octave: less is the end of the regulariser's effect, or chance


@dataclass(frozen=True)
class Holdout:
    """A hold-out split: a measurement in two parts, one to fit and one to validate on.

    Attributes:
        held: on a grid it shares the whole measurement's k-space, of which only its mask counts.
        emphasis: each held sample's factor in the error, and 0 for any other.
    """

    kept: Measurement
    held: Measurement
    emphasis: Tensor

    def residual(self, coil_images: Tensor) -> Tensor:
        """The residual: what `coil_images` predict for the held samples, less their measured values."""
        return (self._fourier.forward(coil_images) - self.held.kspace) * self.emphasis

    def error(self, coil_images: Tensor) -> float:
        """The held-out error: the residual's norm, over that of the held samples."""
        residual, samples = self.residual(coil_images), self.held.kspace * self.emphasis
        return float((inner(residual, residual) / inner(samples, samples).clamp_min(1e-30)).sqrt())

    def best_share(self, first: Tensor, second: Tensor) -> float:
        """The share of `second`, from 0 to 1, in the mixture of two sets of coil images that has the least error."""
        return _share(self.share_terms(first, second))

    def share_terms(self, first: Tensor, second: Tensor) -> Tensor:
        """The numerator and the denominator of that share."""
        residual = self.residual(first)
        change = residual - self.residual(second)
        return torch.stack([inner(residual, change), inner(change, change)])

    @cached_property
    def _fourier(self) -> Fourier:
        return fourier_operator(self.held, density_weighted=False)


def hold_out(measured: Measurement, seed: int = 0) -> Holdout | None:
    """Hold out whole readouts, pieces of a few curves, or Cartesian samples off the centre. None if too few."""
    random = torch.Generator().manual_seed(seed)
    if measured.mask is None:
        return _of_spokes(measured, random)
    mask = measured.mask.cpu()
    held = mask & _runs(mask, random)
    held[calibration_region(mask, min(_WIDEST_CALIBRATION, max(mask.shape) // 2))] = False
    # The few brightest samples would decide everything, and nothing predicts them.
    reaches = [(size // 2, min(_CENTRE_REACH, size // _CENTRE_DIVISOR)) for size in mask.shape]
    held[tuple(slice(middle - reach, middle + reach + 1) for middle, reach in reaches)] = False
    return _of_grid(measured, held.to(measured.device))


@dataclass(frozen=True)
class SeriesHoldout:
    """A hold-out split of each frame that has samples to spare, by its number."""

    kept: Series
    frames: dict[int, Holdout]

    def error(self, coil_images: Tensor) -> float:
        """As for one frame, of coil images `(coil, frame, y, x)`."""
        return self.error_of(lambda number: coil_images[:, number])

    def error_of(self, coil_images: Callable[[int], Tensor]) -> float:
        return math.sqrt(sum(self.squared_errors(coil_images).values()) / max(self._energy, 1e-30))

    def squared_errors(self, coil_images: Callable[[int], Tensor]) -> dict[int, float]:
        residuals = ((number, item.residual(coil_images(number))) for number, item in self.frames.items())
        return {number: float(inner(residual, residual)) for number, residual in residuals}

    def best_share(self, first: Callable[[int], Tensor], second: Callable[[int], Tensor]) -> float:
        sums = sum(item.share_terms(first(number), second(number)) for number, item in self.frames.items())
        return _share(torch.as_tensor(sums))

    @cached_property
    def _energy(self) -> float:
        samples = (item.held.kspace * item.emphasis for item in self.frames.values())
        return sum(float(inner(values, values)) for values in samples)


def hold_out_series(series: Series, seed: int = 0) -> SeriesHoldout | None:
    """Held-out samples must be like the missing ones: if all frames are sampled alike, all lose the same ones."""
    patterns = [frame.trajectory if frame.mask is None else frame.mask for frame in series]
    changes = any(not pattern.equal(patterns[0]) for pattern in patterns)  # type: ignore[union-attr, arg-type]
    found = {n: hold_out(frame, derive_seed(seed, n) if changes else seed) for n, frame in enumerate(series)}
    frames = {number: item for number, item in found.items() if item is not None}
    kept = [frames[number].kept if number in frames else frame for number, frame in enumerate(series)]
    return SeriesHoldout(replace(series, frames=kept), frames) if frames else None


def _share(terms: Tensor) -> float:
    return float((terms[0] / terms[1].clamp_min(1e-30)).clamp(0, 1))


def hold_out_lines(measured: Measurement, method: str) -> Holdout | None:
    """Hold out ACS lines, for methods that need all equispaced ones: on each side the outermost other line."""
    assert measured.mask is not None
    pattern = find_equispaced(measured, method)
    lines = pattern.sampled.nonzero()[:, 0]
    spare = lines[lines % pattern.step != pattern.first]
    held = torch.zeros_like(measured.mask)
    if len(spare) >= 2:
        (held.T if pattern.transposed else held)[:, spare[[0, -1]]] = True
    return _of_grid(measured, held & measured.mask, by_area=True)


def best_octaves(error_at: Callable[[int], float]) -> tuple[float, float]:
    """Line search for a regularisation weight: how many times to double it, and the least error that was met.

    The search walks downhill from 0 in whole steps, and takes the foot of the parabola through the last three.
    """
    error = cache(error_at)
    best, direction = 0, -1 if error(-1) < error(0) else 1
    while abs(best) < _MOST_OCTAVES and error(best + direction) < (1 - _LEAST_GAIN) * error(best):
        best += direction
    if abs(best) == _MOST_OCTAVES:
        return best, error(best)
    below, middle, above = error(best - 1), error(best), error(best + 1)
    curvature = below + above - 2 * middle
    return best + (max(-0.5, min(0.5, (below - above) / (2 * curvature))) if curvature > 0 else 0), middle


def _runs(mask: Tensor, random: torch.Generator) -> Tensor:
    """Short runs at random places along the readout, which is the axis on which samples have the most neighbours."""
    readout = max(range(mask.ndim), key=lambda axis: int((mask & mask.roll(1, axis)).sum()))
    *others, length = mask.movedim(readout, -1).shape
    runs = (torch.arange(length) + torch.randint(_RUN, (*others, 1), generator=random)) // _RUN
    return (
        (torch.rand(*others, length // _RUN + 2, generator=random) < _GRID_SHARE).gather(-1, runs).movedim(-1, readout)
    )


def _of_grid(measured: Measurement, held: Tensor, by_area: bool = False) -> Holdout | None:
    assert measured.mask is not None
    if held.sum() < _LEAST_SAMPLES:
        return None
    kept = replace(measured, kspace=measured.kspace * ~held, mask=measured.mask & ~held)
    return Holdout(kept, replace(measured, mask=held), held * (sample_radii(measured).sqrt() if by_area else 1.0))


def _of_spokes(measured: Measurement, random: torch.Generator) -> Holdout | None:
    assert measured.trajectory is not None
    count = measured.kspace.shape[1]
    if count < _LEAST_CURVES and readout_kind(measured.trajectory) is Readout.CURVE:
        return _of_curves(measured, random)
    if count < _LEAST_SPOKES:
        return None
    order, size = torch.randperm(count, generator=random), max(round(_SPOKE_SHARE * count), 1)
    kept, held = measured.at(order[size:].sort().values), measured.at(order[:size])
    if readout_kind(measured.trajectory) is Readout.CURVE:
        return Holdout(kept, held, _outside_centre(held.trajectory).float())
    # A sample stands for the ring, or the shell, of k-space that it lies on. Near the centre, where the kept spokes
    # meet the Nyquist rate, its error is only how far real spokes disagree with each other.
    radii, across = sample_radii(held), len(measured.shape) - 1
    dense = min(kept.acceleration ** (-1 / across), _MOST_DENSE_RADIUS) * radii.max()
    return Holdout(kept, held, radii ** (across / 2) * (radii >= dense))


def _of_curves(measured: Measurement, random: torch.Generator) -> Holdout | None:
    """Every curve loses equally many samples, in pieces at places of its own."""
    assert measured.trajectory is not None
    points, (_, count, samples) = measured.trajectory.cpu(), measured.kspace.shape
    run = max(round(_PIECE / max(float(points.diff(dim=1).norm(dim=-1).median()), 1e-3)), 1)
    lots = torch.rand(count, samples // run + 1, generator=random).repeat_interleave(run, 1)[:, :samples]
    order = (lots + ~_outside_centre(points)).argsort(dim=1, stable=True).to(measured.device)
    size = round(_SPOKE_SHARE * int(_outside_centre(points).sum(1).min()))
    if size * count < _LEAST_SAMPLES:
        return None
    rows = torch.arange(count, device=measured.device)[:, None]
    kept, held = measured.at(rows, order[:, size:].sort().values), measured.at(rows, order[:, :size])
    return Holdout(kept, held, torch.ones(count, size, device=measured.device))


def _outside_centre(trajectory: Tensor | None) -> Tensor:
    assert trajectory is not None
    radii = trajectory.norm(dim=-1)
    return radii > (radii.max() / 3).clamp(max=_CENTRE_REACH)
