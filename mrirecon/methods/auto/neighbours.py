"""`method=auto` for a slice between two that the learned prior suited. It needs no trial of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.methods.auto.fallback import unfolded
from mrirecon.methods.auto.fit import PriorFit
from mrirecon.methods.auto.iteration import Estimate
from mrirecon.methods.auto.method import CORRECTION, Auto
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.physics.noise import image_noise
from mrirecon.physics.operators import DataTerm

# Chosen by trial.
_MOST_SHARE = 0.2  # of compressed sensing in a neighbour. What mixing gains goes with the square of that
_MOST_MISFIT = 2  # over that of the worse neighbour, which took more steps
_MOST_UNLIKENESS = 0.1  # between its acceleration and a neighbour's
_LEAST_STEPS, _REFINING_STEPS = 5, 4
# The share of the neighbours' steps, and the iterations in each. Only gaps between scattered points close quickly,
# and only where the neighbours soon came within the noise.
_SLOW, _QUICK = (0.72, 4), (0.5, 2)
_FEW_STEPS, _WITHIN_NOISE = 15, 0.7
_UNBROKEN = 0.9  # the share of the samples on a line that have a neighbour there


@dataclass(frozen=True)
class Following:
    """All samples are used at once. A slice that is sampled otherwise, or fits worse, gets its own trial."""

    needs: ClassVar[Needs] = Auto.needs
    prior_name: ClassVar[str] = Auto.prior_name

    auto: Auto
    steps: float
    null_space_fraction: float
    misfit: float
    noise_factor: float
    accelerations: tuple[float, ...]

    @property
    def prior(self) -> str:
        return self.auto.prior

    def reconstruct_with(self, prior: RecurrentPrior, measured: Measurement, progress: Progress) -> Reconstruction:
        auto, noise = self.auto, image_noise(measured)
        alike = all(abs(measured.acceleration / other - 1) <= _MOST_UNLIKENESS for other in self.accelerations)
        if alike and not measured.fully_sampled:
            strength = self.noise_factor * auto.strength
            start = unfolded(Estimate.first(DataTerm(measured), strength * noise, self.null_space_fraction), strength)
            easy = self.steps <= _FEW_STEPS and self.misfit <= _WITHIN_NOISE and _is_scattered(measured)
            share, iterations = _QUICK if easy else _SLOW
            refinement, augmentation = auto.refinement(measured, noise), auto.augmentation(measured)
            fit = PriorFit(
                prior, start, refinement, auto.mixed_precision, progress, augmentation, iterations, _REFINING_STEPS
            )
            fit.go_on_with(fit.data, min(max(round(share * self.steps), _LEAST_STEPS), auto.steps))
            if fit.misfit() <= _MOST_MISFIT * self.misfit:
                found = auto.result(fit.data, fit.corrected_image(CORRECTION), fit, share=0)
                taken = {"noise_factor": self.noise_factor} if auto.check_noise else {}
                return replace(found, details=found.details | taken | {"followed_neighbours": 1})
        return auto.reconstruct_with(prior, measured, progress)


def _is_scattered(measured: Measurement) -> bool:
    if (mask := measured.mask) is None:
        return False
    return all((mask & mask.roll(1, axis)).sum() < _UNBROKEN * mask.sum() for axis in range(mask.ndim))


def following(auto: Auto, neighbours: Sequence[Mapping[str, Any]]) -> Auto | Following:
    """`neighbours` are the details of their results."""
    if not all("misfit" in item and item["steps"] > 0 and item["cs_share"] <= _MOST_SHARE for item in neighbours):
        return auto
    steps, null_space_fraction = (
        sum(details[name] for details in neighbours) / len(neighbours) for name in ("steps", "blindness")
    )
    misfit = max(details["misfit"] for details in neighbours)
    factor = sum(details.get("noise_factor", 1) for details in neighbours) / len(neighbours)
    return Following(
        auto, steps, null_space_fraction, misfit, factor, tuple(item["acceleration"] for item in neighbours)
    )
