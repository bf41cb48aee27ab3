"""The one loop that drives every fit: it takes the steps, reports them, saves the state, and resumes."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mrirecon.core.progress import Progress
from mrirecon.core.watching import fit_memory
from mrirecon.fitting.loss_reports import LossReports
from mrirecon.optimisers.groups import Descent, Group

log = logging.getLogger(__name__)

_LEAST_SECONDS, _WORK_PER_SAVE = 2.0, 50  # between two saves; the latter in multiples of what the last one took


class Fit(ABC):
    """A fit of `steps` steps, whose whole state lies in these attributes.

    Attributes:
        module: the network.
        carried: the tensors that one step leaves for the next.
        generators: the random streams of its loss, besides torch's own.
        of_loss: the tensors that its loss carries.
    """

    def __init__(self, module: nn.Module, groups: Sequence[Group], steps: int) -> None:
        self.module, self.descents, self.steps = module, list(map(Descent, groups)), steps
        self.carried: dict[str, Tensor] = {}
        self.generators: Sequence[torch.Generator] = ()
        self.of_loss: dict[str, Tensor] = {}

    @abstractmethod
    def step(self, step: int) -> Tensor:
        """Take step number `step`, and return the loss."""

    def is_over(self, done: int) -> bool:
        """Whether it stops early, after so many steps."""
        return False

    def state_dict(self) -> dict[str, Any]:
        streams = [generator.get_state() for generator in (torch.default_generator, *self.generators)]
        return {
            "module": self.module.state_dict(),
            "descents": [descent.state_dict() for descent in self.descents],
            "carried": self.carried,
            "of_loss": self.of_loss,
            "streams": streams,
            "device_stream": torch.cuda.get_rng_state(self._device) if self._device.type == "cuda" else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.module.load_state_dict(state["module"])
        for descent, stored in zip(self.descents, state["descents"], strict=True):
            descent.load_state_dict(stored)
        self.carried = {name: values.to(self._device) for name, values in state["carried"].items()}
        self.of_loss.update({name: values.to(self._device) for name, values in state.get("of_loss", {}).items()})
        for generator, stream in zip((torch.default_generator, *self.generators), state["streams"], strict=True):
            generator.set_state(stream)
        if state["device_stream"] is not None and self._device.type == "cuda":
            torch.cuda.set_rng_state(state["device_stream"], self._device)

    @property
    def _device(self) -> torch.device:
        return next(self.module.parameters()).device


class PlainFit(Fit):
    """Gradient descent as the papers have it: one update of all unknowns for each value of `loss(step)`.

    `draw(step)` comes first, and leaves the step's batch in `carried`, as an optimiser may ask for the loss many times.
    """

    def __init__(
        self,
        module: nn.Module,
        groups: Sequence[Group],
        loss: Callable[[int], Tensor],
        steps: int,
        draw: Callable[[int], None] | None = None,
    ) -> None:
        super().__init__(module, groups, steps)
        self.loss, self.draw = loss, draw

    def step(self, step: int) -> Tensor:
        if self.draw is not None:
            self.draw(step)

        @torch.enable_grad()
        def gradients() -> Tensor:
            for descent in self.descents:
                descent.clear()
            (value := self.loss(step)).backward()
            return value.detach()

        value = self.descents[0].step(step / self.steps, gradients)
        for descent in self.descents[1:]:
            descent.step(step / self.steps)
        return value


@torch.no_grad()
def run(fit: Fit, progress: Progress) -> None:
    """Take the steps that are left. With a memory, an interrupted fit ends at the very same weights."""
    memory, reports = fit_memory(), LossReports(progress, fit.steps)
    if memory is not None and (stored := memory.load()) is not None:
        fit.load_state_dict(stored["fit"])
        reports.resume(*stored["reports"])
    due = time.monotonic() + _LEAST_SECONDS
    for step in range(reports.done, fit.steps):
        if fit.is_over(step):
            reports.flush()
            break
        reports.add(fit.step(step))
        if memory is not None and (time.monotonic() > due or step + 1 == fit.steps):
            reports.flush()
            began = time.monotonic()
            memory.save({"fit": fit.state_dict(), "reports": (reports.done, reports.first, reports.last)})
            due = (now := time.monotonic()) + max(_LEAST_SECONDS, _WORK_PER_SAVE * (now - began))
    if reports.last > reports.first:
        log.warning(
            f"The fit ended worse than it began: its loss rose from {reports.first:.4g} to {reports.last:.4g}. "
            "Lower method.learning_rate."
        )
