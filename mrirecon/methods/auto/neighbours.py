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
_MOST_MISFIT = 1.25  # over that of the worse neighbour
_STEP_SHARE, _LEAST_STEPS = 0.5, 5  # of the steps that the neighbours took
_ITERATIONS, _REFINING_STEPS = 3, 4


@dataclass(frozen=True)
class Following:
    """All samples are used at once. A slice that fits them worse than its neighbours did gets its own trial."""

    needs: ClassVar[Needs] = Auto.needs
    prior_name: ClassVar[str] = Auto.prior_name

    auto: Auto
    steps: int
    blindness: float
    misfit: float

    @property
    def prior(self) -> str:
        return self.auto.prior

    def reconstruct_with(self, prior: RecurrentPrior, measured: Measurement, progress: Progress) -> Reconstruction:
        auto, noise = self.auto, image_noise(measured)
        if not measured.fully_sampled:
            start = Estimate.first(DataTerm(measured), auto.strength * noise, self.blindness)
            start = unfolded(start, auto.strength)
            refinement = auto.refinement(measured, noise)
            fit = PriorFit(
                prior,
                start,
                refinement,
                auto.mixed_precision,
                progress,
                auto.looking(measured),
                _ITERATIONS,
                _REFINING_STEPS,
            )
            fit.go_on_with(fit.data, self.steps)
            if fit.misfit() <= _MOST_MISFIT * self.misfit:
                found = auto.result(fit.data, fit.corrected_image(CORRECTION), fit, share=0)
                return replace(found, details=found.details | {"followed_neighbours": 1})
        return auto.reconstruct_with(prior, measured, progress)


def following(auto: Auto, neighbours: Sequence[Mapping[str, Any]]) -> Auto | Following:
    """`neighbours` are the details of their results."""
    if not all("misfit" in details and details["cs_share"] <= _MOST_SHARE for details in neighbours):
        return auto
    steps, blindness = (
        sum(details[name] for details in neighbours) / len(neighbours) for name in ("steps", "blindness")
    )
    misfit = max(details["misfit"] for details in neighbours)
    return Following(auto, min(max(round(_STEP_SHARE * steps), _LEAST_STEPS), auto.steps), blindness, misfit)
