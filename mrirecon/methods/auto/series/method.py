"""`method=auto` on a series: the temporal prior, held against low rank and against each frame on its own."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mrirecon.core import storage
from mrirecon.core.errors import ReconstructionError
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.series import Series
from mrirecon.core.watching import unwatched
from mrirecon.methods.auto.fit import PriorFit
from mrirecon.methods.auto.iteration import Estimate
from mrirecon.methods.auto.jsense import Jsense, can_refine
from mrirecon.methods.auto.missed_noise import missed_factor
from mrirecon.methods.auto.network import RecurrentPrior, blur
from mrirecon.methods.auto.series.fit import SeriesFit
from mrirecon.methods.auto.series.iteration import SeriesEstimate
from mrirecon.methods.auto.series.network import SeriesPrior
from mrirecon.methods.auto.stored import OF_SERIES
from mrirecon.methods.auto.uncertainty import likely_error
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.holdout import SeriesHoldout, hold_out_series
from mrirecon.physics.noise import bright_level
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.physics.series.noise import frame_noise, series_noise
from mrirecon.physics.series.regularisers import LowRankProximal
from mrirecon.physics.solvers import fista, iterate

if TYPE_CHECKING:
    from mrirecon.methods.auto.method import Auto

log = logging.getLogger(__name__)

# Chosen by trial, on the series that docs/series.md names.
_LAST_STEPS = 4  # on all samples
_CORRECTION = 0.35  # how far the learned images are moved to the data at the end
_BLOCK, _WEIGHT, _NOISE_WEIGHT = 6, 0.001, 0.12  # of the low-rank model
_ROUND, _MOST_ROUNDS, _LEAST_GAIN = 12, 10, 0.01  # its iterations between two looks at the held-out error
_LEAST_SHARE, _LEAST_ALONE, _WINNING_SHARE = 0.1, 0.25, 0.5  # less is not worth its time, or is chance
_MOST_MISSES = 2  # frames in a row that gain nothing on their own, after which no more are tried


@cache
def series_prior(device: torch.device) -> SeriesPrior:
    weights = storage.load(OF_SERIES, "prior of series")["weights"]
    with seeded("unused weights"), torch.inference_mode(False):
        prior = SeriesPrior([values.shape[1] for name, values in weights.items() if name.startswith("tell.")])
        prior.load_state_dict(weights)
        return prior.to(device).eval().requires_grad_(False)


@dataclass(frozen=True)
class _Shares:
    """What the held-out samples gave to so many `iterations` of low rank, and to some frames on their own."""

    of_low_rank: float = 0
    iterations: int = 0
    alone: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class SeriesAuto:
    """The temporal prior steers an iteration on most of the samples, for as long as it predicts the rest better.

    Locally low-rank compressed sensing is tried on the same samples, and so are the worst frames on their own, under
    `prior`. All go on with every sample, and are mixed in the shares that predicted the held-out ones best.
    """

    settings: Auto
    prior: RecurrentPrior
    progress: Progress

    def __call__(self, series: Series) -> Reconstruction:
        settings, data = self.settings, SeriesTerm(series)
        result = partial(data_consistency, keep_measured=settings.keep_measured)
        if series.fully_sampled and settings.keep_measured:
            return self._described(result(data, data.zero_filled), data, None, _Shares())
        noise, middle = frame_noise(series), data.frames[len(series) // 2]
        strength = settings.strength * (missed_factor(Estimate.first(middle, noise)) if settings.check_noise else 1)
        holdout = hold_out_series(series) if settings.safeguard else None
        start = SeriesEstimate.first(data if holdout is None else SeriesTerm(holdout.kept), strength * noise)
        refinement = Jsense(series.maps, noise) if series.maps is not None and self._refines(series) else None
        fit = SeriesFit(series_prior(series.device), start, refinement, settings.mixed_precision, self.progress, result)
        del start
        weight = math.hypot(_WEIGHT, _NOISE_WEIGHT * strength * series_noise(series))
        if holdout is None:
            shares = self._unguarded(fit)
        else:
            shares, holdout = self._tried(fit, holdout, weight), None
            fit.estimate = replace(fit.estimate, data=data.with_maps(fit.data.measured.maps))
            fit.run(min(_LAST_STEPS, settings.steps))
        images, data = fit.corrected_images(_CORRECTION), fit.data
        if shares.of_low_rank:
            sparse = iterate(_low_rank(data, weight, images), shares.iterations)
            images = torch.lerp(images, sparse, shares.of_low_rank)
        found = result(data, images)
        for number, share in shares.alone.items():
            self._mix_in(found, number, share, data.measured[number])
        return self._described(found, data, fit, shares)

    def _refines(self, series: Series) -> bool:
        masks = [frame.mask for frame in series if frame.mask is not None]
        whole = replace(series[0], mask=reduce(torch.logical_or, masks)) if masks else series[0]
        return self.settings.refine_maps and can_refine(whole)

    def _unguarded(self, fit: SeriesFit) -> _Shares:
        if self.settings.safeguard:
            log.warning("This series has too few samples to hold some out, so the learned prior goes unchecked.")
        fit.run(self.settings.steps)
        if not fit.data(fit.estimate.image) <= fit.data(torch.zeros_like(fit.estimate.image)):
            raise ReconstructionError("method=auto diverged without its safeguard. Use method=cs_low_rank.")
        return _Shares()

    def _tried(self, fit: SeriesFit, holdout: SeriesHoldout, weight: float) -> _Shares:
        fit.run_while_better(holdout, self.settings.steps, then=_LAST_STEPS)
        learned = fit.estimate.image
        estimates, rounds = _low_rank(fit.data, weight, learned), 1
        low_rank = iterate(estimates, _ROUND)
        share = holdout.best_share(fit.coil_images(learned), fit.coil_images(low_rank))
        while share > _WINNING_SHARE and rounds < _MOST_ROUNDS:
            later = iterate(estimates, _ROUND)
            now, then = (holdout.error_of(fit.coil_images(images)) for images in (later, low_rank))
            if now > (1 - _LEAST_GAIN) * then:
                break
            low_rank, rounds = later, rounds + 1
            share = holdout.best_share(fit.coil_images(learned), fit.coil_images(low_rank))
        share = share if share >= _LEAST_SHARE else 0
        mixed = fit.coil_images(torch.lerp(learned, low_rank, share))
        return _Shares(share, rounds * _ROUND, self._alone(fit, holdout, mixed))

    def _alone(self, fit: SeriesFit, holdout: SeriesHoldout, joint: Callable[[int], Tensor]) -> dict[int, float]:
        """The share of each frame's own reconstruction. They are tried from the worst on, for as long as that pays."""
        errors = {number: item.error(joint(number)) for number, item in holdout.frames.items()}
        shares, misses = {}, 0
        for number in sorted(errors, key=errors.__getitem__, reverse=True):
            own, scale = _normalised(fit.data.frames[number])
            part = holdout.frames[number]
            part = replace(part, held=replace(part.held, kspace=part.held.kspace / scale))
            start = Estimate.first(own, fit.estimate.noise / scale, fit.estimate.null_space_fraction)
            trial = PriorFit(self.prior, start, None, self.settings.mixed_precision, silent)
            trial.run_while_better(part, self.settings.steps, then=0)
            share = part.best_share(joint(number) / scale, own.operator.expand(trial.estimate.image))
            if share >= _LEAST_ALONE:
                shares[number], misses = share, 0
            elif (misses := misses + 1) == _MOST_MISSES * (1 + bool(shares)):
                break
        return shares

    def _mix_in(self, found: Reconstruction, number: int, share: float, frame: Measurement) -> None:
        """Coil images are mixed, since the frame on its own refines the maps in its own way."""
        own, scale = _normalised(DataTerm(frame))
        with unwatched():
            alone = replace(self.settings, error_map=False).reconstruct_with(self.prior, own.measured, silent)
        found.of_coils()[:, number].lerp_(alone.of_coils() * scale, share)
        found.image[number].lerp_(alone.image * scale, share)

    def _described(
        self, found: Reconstruction, data: SeriesTerm, fit: SeriesFit | None, shares: _Shares
    ) -> Reconstruction:
        steps, count = 0 if fit is None else fit.estimate.steps, len(data.frames)
        sets = 1 + (data.measured[0].second_maps is not None)
        found = replace(
            found,
            details={"steps": steps, "cs_share": shares.of_low_rank, "map_sets": sets},
            frame_details=[{"alone_share": shares.alone.get(number, 0.0)} for number in range(count)],
        )
        if not self.settings.error_map:
            return found
        if fit is None:
            errors = [likely_error(found.frame(number), None, data.frames[number]) for number in range(count)]
            return replace(found, likely_error=torch.stack(errors))
        return replace(found, likely_error=_likely_error(found, fit))


def _low_rank(data: SeriesTerm, weight: float, start: Tensor) -> Iterator[Tensor]:
    return fista(data, LowRankProximal(_BLOCK), weight, start)


def _normalised(data: DataTerm) -> tuple[DataTerm, float]:
    """A frame as bright as the prior of single slices expects it, and what it was divided by."""
    measured = data.measured
    scale = bright_level(root_sum_of_squares(data.zero_filled_coils), measured.estimators) or 1.0
    return DataTerm(replace(measured, kspace=measured.kspace / scale, calibration=None)), scale


def _likely_error(found: Reconstruction, fit: SeriesFit) -> Tensor:
    """As for a slice: what the network expects, and how far the rest moved the result."""
    estimate, magnitude = fit.estimate, root_sum_of_squares(found.of_coils())
    expected = torch.stack([fit.prior.log_error(memory.float(), magnitude.shape) for memory in estimate.memories]).exp()
    moved = magnitude - root_sum_of_squares(
        estimate.image.reshape(len(magnitude), -1, *magnitude.shape[1:]).transpose(0, 1)
    )
    return (expected.square().sum(0) + blur(moved.square()).clamp_min(0)).sqrt()
