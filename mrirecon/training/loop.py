"""The training loop, of a network on a data set. However it is stopped, the same call continues it."""

import itertools
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from mrirecon.core import storage
from mrirecon.core.errors import ConfigError, Stopped
from mrirecon.core.progress import Progress
from mrirecon.core.seeding import seeded
from mrirecon.optimisers.groups import require_finite
from mrirecon.training.examples import Examples
from mrirecon.training.learner import Learner
from mrirecon.training.loading import Feed, explaining_dead_workers
from mrirecon.training.trainable import Example

log = logging.getLogger(__name__)

BEST, LAST = "best.pt", "last.pt"


@dataclass
class History:
    """A training's history. Each of `validations` is the step, the mean loss since the last, and the error."""

    steps: int = 0
    seconds: float = 0.0
    finished: bool = False
    validations: list[list[float]] = field(default_factory=list)
    recent_loss: float = 0.0
    waiting_seconds: float = 0.0  # of `seconds`, for examples


@dataclass
class Training:
    """One training, whose checkpoints lie in `folder` and each carry `label`."""

    learner: Learner
    examples: Examples
    validation: list[Example]
    folder: Path
    label: Mapping[str, Any]
    before_saving: Callable[[], None]

    def run(self, progress: Progress, report: Callable[[Mapping[str, float]], None]) -> History:
        learner, settings = self.learner, self.learner.settings
        history = self._resume()
        at_start = learner.method.without_truth  # the given weights are the ones to beat
        if at_start and not history.validations and learner.world.leads:
            self._validate(history, report)
        saved = clock = time.monotonic()
        feed = Feed(self.examples, learner.world, history.steps, learner.device, self.validation)
        with _deferred_signals() as caught, explaining_dead_workers(), closing(feed):
            while True:
                batch = itertools.islice(feed, learner.share)
                with seeded("step", self.examples.seed, history.steps, learner.world.rank):
                    loss = learner.step(batch, history.steps, self._spent(history))
                history.recent_loss += require_finite(loss, history.steps, "training.learning_rate")
                history.steps += 1
                history.waiting_seconds, feed.waited = history.waiting_seconds + feed.waited, 0.0
                now = time.monotonic()
                # Every process must take the same decisions, so they agree on the time and on any signal.
                state = torch.tensor([history.seconds + now - clock, max(caught, default=0)], dtype=torch.float64)
                (history.seconds, stop), clock = learner.world.reduce(state, "MAX").tolist(), now
                spent = self._spent(history)
                history.finished = spent >= 1
                progress(history.steps, max(round(history.steps / spent), history.steps), loss)
                if learner.world.leads:
                    if history.finished or spent * settings.validations >= len(history.validations) + 1 - at_start:
                        self._validate(history, report)
                    if history.finished or stop or now - saved >= 60 * settings.checkpoint_minutes:
                        self._save(LAST, history, learner.state())
                        saved = time.monotonic()
                if stop:
                    raise Stopped(int(stop))
                if history.finished:
                    break
        return history

    def _spent(self, history: History) -> float:
        """The share of the budget that is used: the largest among steps, epochs and minutes."""
        settings = self.learner.settings
        per_epoch = len(self.examples.scans) * settings.reuse / settings.batch_size
        limits = [
            (history.steps, settings.steps),
            (history.steps / per_epoch, settings.epochs),
            (history.seconds / 60, settings.minutes),
        ]
        if not any(limit for _, limit in limits):
            raise ConfigError("Training needs a budget. Set training.steps, training.epochs or training.minutes.")
        return min(max(used / limit for used, limit in limits if limit), 1.0)

    def _validate(self, history: History, report: Callable[[Mapping[str, float]], None]) -> None:
        error = require_finite(self.learner.validate(self.validation), history.steps - 1, "training.learning_rate")
        best = min((entry[2] for entry in history.validations), default=math.inf)
        since = history.validations[-1][0] if history.validations else 0
        history.validations.append([history.steps, history.recent_loss / max(history.steps - since, 1), error])
        history.recent_loss = 0.0
        log.info(f"Step {history.steps}: validation error {error:.5g}{', the best so far' if error < best else ''}.")
        report({"training/step": history.steps, "training/validation_error": error})
        if error < best:
            self._save(BEST, history, {"weights": self.learner.averaged.state_dict()})

    def _save(self, name: str, history: History, state: Mapping[str, Any]) -> None:
        self.before_saving()
        storage.save(self.folder / name, "checkpoint", {**self.label, "history": asdict(history), **state})

    def _resume(self) -> History:
        world, path = self.learner.world, self.folder / LAST
        stored = world.from_leader(storage.load(path, "checkpoint") if world.leads and path.is_file() else None)
        if stored is None:
            return History()
        self.learner.restore(stored)
        log.info(f"Training continues after step {stored['history']['steps']}.")
        return History(**stored["history"])


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the step can end and be saved. A second Ctrl-C acts at once."""
    caught: list[int] = []

    def note(number: int, _: object) -> None:
        if caught and number == signal.SIGINT:
            raise Stopped(number)
        caught.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
