"""The fit of one scan under `RecurrentPrior`, with its coil maps refined along the way."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from mrirecon.core.precision import mixed_precision
from mrirecon.methods.auto.iteration import Estimate, advance
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.refinement import MapRefinement
from mrirecon.physics.holdout import Holdout
from mrirecon.physics.operators import DataTerm

_ITERATIONS = 5  # of conjugate gradients in a step: the most that the shipped prior was trained with
# Chosen by trial, on the scans that docs/results.md names for auto.
_LEAST_STEPS = 6
_LEAST_GAIN = 0.015  # in the held-out error, over two steps


class PriorFit:
    """`report` is called after each step, and `refinement` changes the maps after every second one."""

    def __init__(
        self,
        prior: RecurrentPrior,
        start: Estimate,
        refinement: MapRefinement | None,
        mixed: bool,
        report: Callable[[], None],
    ) -> None:
        self.prior, self.estimate, self.refinement, self.mixed, self.report = prior, start, refinement, mixed, report

    @property
    def data(self) -> DataTerm:
        return self.estimate.data

    def run(self, steps: int) -> None:
        for _ in range(steps):
            with mixed_precision(self.estimate.image.device, self.mixed):
                (estimate,) = advance(self.prior, [self.estimate], _ITERATIONS)
            if self.refinement is not None and estimate.steps % 2 == 0:
                maps, image = self.refinement.refine(estimate.data, estimate.image)
                estimate = replace(estimate, data=estimate.data.with_maps(maps), image=image)
            self.estimate = estimate
            self.report()

    def run_while_better(self, holdout: Holdout, most_steps: int) -> float:
        """Ends at the estimate with the least held-out error, and returns that error."""
        best, least = self.estimate, holdout.error(self.data.operator.expand(self.estimate.image))
        while (done := self.estimate.steps) < most_steps:
            self.run(min(2, most_steps - done))
            error = holdout.error(self.data.operator.expand(self.estimate.image))
            gaining = error < (1 - _LEAST_GAIN) * least
            if error < least:
                best, least = self.estimate, error
            if not gaining and self.estimate.steps >= _LEAST_STEPS:
                break
        self.estimate = best
        return least

    def go_on_with(self, data: DataTerm, steps: int) -> None:
        self.estimate = replace(self.estimate, data=data)
        self.run(steps)

    def corrected_image(self, share: float) -> Tensor:
        """The estimate with a `share` of the data's correction, which brings their detail and their noise."""
        return self.estimate.image + share * self.estimate.correction(_ITERATIONS)
