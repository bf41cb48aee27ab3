"""`method=auto`: a learned prior and the coil maps, fitted to one scan and checked on samples held out of the fit."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.config.tree import merge_options
from mrirecon.core.errors import ConfigError, ReconstructionError
from mrirecon.core.kinds import Positive, PriorSteps
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.series import Series
from mrirecon.methods.auto.fallback import WINNING_SHARE, Fallback, unfolded
from mrirecon.methods.auto.fit import PriorFit
from mrirecon.methods.auto.iteration import Estimate
from mrirecon.methods.auto.jsense import Jsense, can_refine
from mrirecon.methods.auto.missed_noise import missed_factor
from mrirecon.methods.auto.neighbours import REFINING_STEPS, Hint, leaders
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.methods.auto.series.method import SeriesAuto
from mrirecon.methods.auto.stored import OF_HEADS, OF_SERIES, SHIPPED, TRAINERS, prior_of
from mrirecon.methods.auto.strip import Strip
from mrirecon.methods.auto.test_time_augmentation import augmentation_for
from mrirecon.methods.auto.uncertainty import likely_error
from mrirecon.methods.with_prior import WithPrior
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.holdout import Holdout, hold_out
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm

log = logging.getLogger(__name__)

# Chosen by trial, on the scans that docs/results.md names for auto.
_LAST_STEPS = 4  # on all samples
_CORRECTION = 0.35  # how far the learned image is moved to the data at the end
_CORRECTION_PER_SHARE = 2  # and how much further, for compressed sensing's share
_MOST_ERROR_GROWTH = 1.1  # of the held-out error, once the fit has seen those samples
_WINNING_ITERATIONS, _MIXING_ITERATIONS = 150, 20  # of compressed sensing on all samples, if it won and if it did not


@dataclass(frozen=True)
class Auto(WithPrior):
    """The prior steers an iteration on most of the samples, for as long as it predicts the rest better.

    Compressed sensing is tried on the same samples. Both then go on with all of them, and are mixed in the shares that
    predicted the held-out ones best.
    """

    needs: ClassVar[Needs] = Needs(
        soft_sense=True, series=True, weights=("strength",), flags=("followed_neighbours",), estimators=ESTIMATORS
    )
    trainers: ClassVar[tuple[str, ...]] = TRAINERS

    prior: Literal["wide", "heads"]
    steps: PriorSteps
    strength: Positive
    check_noise: bool
    two_views: bool
    refine_maps: bool
    safeguard: bool
    keep_measured: bool
    mixed_precision: bool
    trust_neighbours: bool
    trials: Literal["few", "many"]
    error_map: bool

    def shipped_prior(self) -> Path:
        return {"wide": SHIPPED, "heads": OF_HEADS}[self.prior]

    def prior_network(self, stored: dict[str, Any]) -> RecurrentPrior:
        return prior_of(stored)

    def leaders(self, count: int, *, of_planes: bool) -> Sequence[int]:
        return leaders(count, self.trials, of_planes) if self.trust_neighbours and self.safeguard else range(count)

    def hint(self, details: Mapping[str, Any]) -> Hint | None:
        return Hint.of(details)

    def series_weights(self) -> Path:
        return OF_SERIES

    def reconstruct_series(self, prior: RecurrentPrior, series: Series, progress: Progress) -> Reconstruction:
        return SeriesAuto(self, prior, progress)(series)

    def reconstruct_with(
        self, prior: RecurrentPrior, measured: Measurement, progress: Progress, hints: Sequence[Hint] = ()
    ) -> Reconstruction:
        if self.error_map and prior.doubt is None:
            raise ConfigError(
                "method.error_map needs a prior that learned its errors, and this one did not. Use "
                "method.prior=wide with no checkpoint, or a checkpoint that method=auto_prior trained."
            )
        data = DataTerm(measured)
        if measured.fully_sampled and self.keep_measured:
            return self._result(data, data.zero_filled, None, share=0)
        noise = image_noise(measured)
        if hints and (found := self._following(Hint.between(hints), prior, data, noise, progress)):
            return found
        holdout = hold_out(measured) if self.safeguard else None
        fitted = data if holdout is None else DataTerm(holdout.kept)
        start = Estimate.first(fitted, noise if self.check_noise else self.strength * noise)
        factor = missed_factor(start) if self.check_noise else 1
        strength = factor * self.strength
        start = start if start.noise == strength * noise else Estimate.first(fitted, strength * noise)
        start = unfolded(start, strength) if self.safeguard else start
        fit = self._fit(prior, start, noise, progress)
        found = self._unguarded(fit) if holdout is None else self._guarded(fit, holdout, data, strength)
        return replace(found, details=found.details | {"noise_factor": factor}) if self.check_noise else found

    def _fit(
        self, prior: RecurrentPrior, start: Estimate, noise: float, progress: Progress, strip: Strip | None = None
    ) -> PriorFit:
        def result(estimate: Estimate) -> Reconstruction:
            found = data_consistency(estimate.data, estimate.image, self.keep_measured)
            return found if strip is None else strip.embedded(found)

        measured = start.data.measured
        maps = measured.maps if self.refine_maps and can_refine(measured) else None
        refinement = None if maps is None else Jsense(maps, noise)
        augmentation = augmentation_for(measured) if self.two_views else "one"
        return PriorFit(prior, start, refinement, self.mixed_precision, progress, result, augmentation)

    def _following(
        self, hint: Hint, prior: RecurrentPrior, data: DataTerm, noise: float, progress: Progress
    ) -> Reconstruction | None:
        """All samples are used at once. A slice that is sampled otherwise, or fits worse, is left to its own trial."""
        measured, strength = data.measured, hint.noise_factor * self.strength
        if measured.fully_sampled or not hint.suits(measured):
            return None
        budget, strip = (
            hint.budget(measured, self.trials),
            Strip.of(data, noise) if self.trials == "few" and self.keep_measured else None,
        )
        data = data if strip is None else DataTerm(strip.measured)
        start = Estimate.first(data, strength * noise, hint.null_space_fraction, budget.first_iterations)
        fit = self._fit(prior, unfolded(start, strength), noise, progress, strip)
        fit = replace(fit, iterations=budget.iterations, refining_steps=REFINING_STEPS)
        fit = replace(fit, augmentation="one") if budget.one_view else fit
        fit.go_on_with(data, min(budget.steps(hint), self.steps))
        if not hint.accepts(misfit := fit.misfit()):
            return None
        found = self._result(fit.data, fit.corrected_image(_CORRECTION, budget.overshoot), fit, share=0, misfit=misfit)
        found = found if strip is None else strip.embedded(found)
        taken = {"noise_factor": hint.noise_factor} if self.check_noise else {}
        return replace(found, details=found.details | taken | {"followed_neighbours": 1})

    def _guarded(self, fit: PriorFit, holdout: Holdout, everything: DataTerm, strength: float) -> Reconstruction:
        error = fit.run_while_better(holdout, self.steps, then=_LAST_STEPS)
        fallback = Fallback.against(fit.estimate.image, fit.data, holdout, strength)
        share = fallback.share
        data = everything.with_maps(fit.data.measured.maps)
        fit.go_on_with(data, min(_LAST_STEPS, fit.estimate.steps) if share < 1 else 0)
        # The less the prior is trusted, the nearer it is moved to the data. In a fallback they are near already.
        image = fit.corrected_image(
            min(_CORRECTION + _CORRECTION_PER_SHARE * share, 1) if share <= WINNING_SHARE else 0
        )
        if holdout.error(fit.data.operator.expand(image)) <= _MOST_ERROR_GROWTH * error:
            data = fit.data
        else:  # it fits those samples worse now that it has seen them
            share = 1.0
        if share > WINNING_SHARE:
            log.warning(
                "Compressed sensing suits this scan better than the learned prior does, so the image falls back on "
                "it. Its share in each slice is cs_share in metrics.csv."
            )
        if share:
            sparse = fallback.on_all(data, _WINNING_ITERATIONS if share > WINNING_SHARE else _MIXING_ITERATIONS)
            image = sparse if share == 1 else image + share * (sparse - image)
        return self._result(data, image, fit, share)

    def _unguarded(self, fit: PriorFit) -> Reconstruction:
        if self.safeguard:
            log.warning("This scan has too few samples to hold some out, so the learned prior goes unchecked.")
        fit.go_on_with(fit.data, self.steps)
        image = fit.corrected_image(_CORRECTION)
        if not fit.data(image) <= fit.data(torch.zeros_like(image)):
            fix = "Use method=cs_wavelet." if self.safeguard else "Set method.safeguard=true."
            raise ReconstructionError(f"method=auto diverged without its safeguard. {fix}")
        return self._result(fit.data, image, fit, share=0)

    def _result(
        self, data: DataTerm, image: Tensor, fit: PriorFit | None, share: float, misfit: float | None = None
    ) -> Reconstruction:
        soft_sense, steps = data.measured.second_maps is not None, 0 if fit is None else fit.estimate.steps
        details: dict[str, float | str] = {"steps": steps, "cs_share": share, "map_sets": 1 + soft_sense}
        if fit is not None and self.trust_neighbours:
            details |= {"misfit": misfit or fit.misfit(), "blindness": fit.estimate.null_space_fraction}
            details["acceleration"] = data.measured.acceleration
        found = replace(data_consistency(data, image, self.keep_measured), details=details)
        return replace(found, likely_error=likely_error(found, fit, data)) if self.error_map else found


def default_auto(keep_measured: bool) -> Auto:
    settings = merge_options(method="auto")["method"] | {"keep_measured": keep_measured}
    return Auto(**{item.name: settings[item.name] for item in fields(Auto)})
