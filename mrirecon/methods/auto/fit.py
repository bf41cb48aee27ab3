"""The fit of one scan under `RecurrentPrior`, with its coil maps refined along the way."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.watching import offer
from mrirecon.methods.auto.iteration import Estimate, advance
from mrirecon.methods.auto.jsense import Jsense
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.test_time_augmentation import Augmentation, views_at
from mrirecon.physics.holdout import Holdout
from mrirecon.physics.operators import DataTerm, inner

_ITERATIONS = 5  # of conjugate gradients in a step: the most that the shipped prior was trained with
# Chosen by trial, on the scans that docs/results.md names for auto.
_LEAST_STEPS = 6
_LEAST_NOISE = 1e-3
_LEAST_GAIN = 0.015  # in the held-out error, over two steps


@dataclass
class PriorFit:
    """An unrolled reconstruction under way.

    Attributes:
        refinement: it changes the maps after every `refining_steps` steps.
        result: what an estimate would give if the fit ended there, for watching it.
        iterations: of conjugate gradients, in each step. The last count serves all later ones.
    """

    prior: RecurrentPrior
    estimate: Estimate
    refinement: Jsense | None
    mixed: bool
    progress: Progress
    result: Callable[[Estimate], Reconstruction] | None = None
    augmentation: Augmentation = "one"
    iterations: Sequence[int] = (_ITERATIONS,)
    refining_steps: int = 2
    _taken: int = 0

    @property
    def data(self) -> DataTerm:
        return self.estimate.data

    def run_while_better(self, holdout: Holdout, most_steps: int, then: int) -> float:
        """Ends at the estimate with the least held-out error, and returns that error. `then` more steps will follow."""
        best, least = (self.estimate, self.refinement), holdout.error(self.data.operator.expand(self.estimate.image))
        while (done := self.estimate.steps) < most_steps:
            steps = min(2, most_steps - done)
            self._run(steps, max(_LEAST_STEPS - done - steps, 0) + then)
            error = holdout.error(self.data.operator.expand(self.estimate.image))
            gaining = error < (1 - _LEAST_GAIN) * least
            if error < least:
                best, least = (self.estimate, self.refinement), error
            if not gaining and self.estimate.steps >= _LEAST_STEPS:
                break
        self.estimate, self.refinement = best
        return least

    def go_on_with(self, data: DataTerm, steps: int) -> None:
        """These are the last steps."""
        self.estimate = replace(self.estimate, data=data)
        self._run(steps, 0)
        if not steps:
            self.progress(self._taken + 1, self._taken + 1, None)

    def corrected_image(self, share: float, overshoot: float = 0) -> Tensor:
        """The estimate with a `share` of the data's correction, which brings their detail and their noise.

        A fit that was cut short is first moved on by `overshoot` times its last move.
        """
        estimate = replace(self.estimate, image=self.estimate.image + overshoot * self.estimate.move)
        if self.augmentation == "in turns" and estimate.steps >= _LEAST_STEPS:  # the mean of the two views' last images
            estimate = replace(estimate, image=estimate.image - estimate.move / 2)
        return estimate.image + share * estimate.correction(self.iterations[-1])

    def misfit(self) -> float:
        """The root mean square of what the data still ask of the estimate, over the noise."""
        gradient = self.data.gradient(self.estimate.image)
        return float((inner(gradient, gradient) / gradient.numel()).sqrt()) / (self.estimate.noise + _LEAST_NOISE)

    def _run(self, steps: int, later: int) -> None:
        total = self._taken + steps + later
        if (result := self.result) is not None:
            offer(lambda: result(self.estimate))
        for _ in range(steps):
            with mixed_precision(self.estimate.image.device, self.mixed):
                views = views_at(self.estimate.steps, self.augmentation)
                iterations = self.iterations[min(self.estimate.steps, len(self.iterations) - 1)]
                (estimate,) = advance(self.prior, [self.estimate], iterations, views)
            if self.refinement is not None and estimate.steps % self.refining_steps == 0:
                self.refinement = copy.copy(self.refinement)  # the earlier state may be gone back to
                maps, image = self.refinement.refine(estimate.data, estimate.image)
                estimate = replace(estimate, data=estimate.data.with_maps(maps), image=image)
            self.estimate, self._taken = estimate, self._taken + 1
            self.progress(self._taken, total, None)
