"""The fit of a series under `SeriesPrior`, with the coil maps that its frames share refined along the way."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.watching import offer
from mrirecon.methods.auto.jsense import Jsense
from mrirecon.methods.auto.series.iteration import SeriesEstimate, advance
from mrirecon.methods.auto.series.network import SeriesPrior
from mrirecon.physics.holdout import SeriesHoldout
from mrirecon.physics.series.data_term import SeriesTerm

# Chosen by trial, on the series that docs/series.md names.
_ITERATIONS = 3  # of conjugate gradients in a step
_LEAST_STEPS, _LEAST_GAIN = 6, 0.015  # the latter in the held-out error, over two steps
_REFINING_STEPS, _REFINING_FRAMES = 4, 8


@dataclass
class SeriesFit:
    """An unrolled reconstruction under way. `result` gives what an estimate would, if the fit ended there."""

    prior: SeriesPrior
    estimate: SeriesEstimate
    refinement: Jsense | None
    mixed: bool
    progress: Progress
    result: Callable[[SeriesTerm, Tensor], Reconstruction]
    taken: int = 0

    @property
    def data(self) -> SeriesTerm:
        return self.estimate.data

    def coil_images(self, images: Tensor) -> Callable[[int], Tensor]:
        """Those of each frame, one at a time."""
        expand = self.data.operator.coils.expand
        return lambda number: expand(images[number])

    def run_while_better(self, holdout: SeriesHoldout, most_steps: int, then: int) -> None:
        """Ends at the estimate with the least held-out error. `then` more steps will follow."""
        best, least = (self.estimate, self.refinement), holdout.error_of(self.coil_images(self.estimate.image))
        while (done := self.estimate.steps) < most_steps:
            steps = min(2, most_steps - done)
            self.run(steps, max(_LEAST_STEPS - done - steps, 0) + then)
            error = holdout.error_of(self.coil_images(self.estimate.image))
            gaining = error < (1 - _LEAST_GAIN) * least
            if error < least:
                best, least = (self.estimate, self.refinement), error
            if not gaining and self.estimate.steps >= _LEAST_STEPS:
                break
        self.estimate, self.refinement = best

    def run(self, steps: int, later: int = 0) -> None:
        total = self.taken + steps + later
        offer(lambda: self.result(self.data, self.estimate.image))
        for _ in range(steps):
            self.data.release_memory()
            with mixed_precision(self.estimate.image.device, self.mixed):
                self.estimate = advance(self.prior, self.estimate, _ITERATIONS)
            if self.refinement is not None and self.estimate.steps % _REFINING_STEPS == 0:
                self._refine()
            self.taken += 1
            self.progress(self.taken, total, None)

    def corrected_images(self, share: float) -> Tensor:
        """The estimate with a `share` of the data's correction, which brings their detail and their noise."""
        return self.estimate.image + share * self.estimate.correction(_ITERATIONS)

    def _refine(self) -> None:
        """Each time from other frames, as few suffice."""
        assert self.refinement is not None
        self.refinement, estimate = copy.copy(self.refinement), self.estimate  # the earlier may be gone back to
        stride = math.ceil(len(estimate.image) / _REFINING_FRAMES)
        some = slice(estimate.steps // _REFINING_STEPS % stride, None, stride)
        maps, factor = self.refinement.refine_by(self.data.frames[some], estimate.image[some])
        self.estimate = replace(estimate, data=self.data.with_maps(maps), image=estimate.image * factor)
