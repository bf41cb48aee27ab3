"""Watching a fit: its losses, its scores along the way, and its checkpoints, all kept outside the method's clock."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.watching import FitMemory, watched_by
from mrirecon.evaluation.metrics import central_square, image_scores
from mrirecon.pipeline.combination import Finish, SeriesFinish
from mrirecon.pipeline.result import Point, Snapshot

_POINTS = 25  # of a curve before its last, evenly spaced in the square root of the steps
_SHARE = 0.04  # of a fit's time, which scoring may add
_SLOW_SECONDS = 5  # a fit that will take this long is scored in an exam of any size


@dataclass(frozen=True)
class Listener:
    """Who is shown the snapshots of a fit.

    Attributes:
        pictures: whether it wants them even where there is nothing to score against.
        insists: whether it gets every point of the curve, however long that takes.
        reference: its own, which the stages before the method never see.
    """

    callback: Callable[[Snapshot], object] | None = None
    pictures: bool = False
    insists: bool = False
    reference: Tensor | None = None


def withdrawn() -> Reconstruction:
    """The offer of a method whose last estimate is out of date. The curve waits for its next."""
    raise AssertionError("A withdrawn estimate is never asked for.")


@dataclass
class Watcher:
    """The `Progress` of one scan's method, and the far end of its channel.

    Attributes:
        slot: the store's place for the scan's fit of this number.
        start: the `perf_counter` at which the scan's clock read 0. It moves on by whatever is not the method's time.
        grace: seconds that scoring may take if its share is less. With none, only a slow fit is scored before its end.
        square: whether the scores keep to the central square.
    """

    progress: Progress
    listener: Listener
    slot: Callable[[int], FitMemory | None]
    start: float
    grace: float = 0
    square: bool = False
    losses: list[float] = field(default_factory=list)
    curve: list[Point] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._estimate: Callable[[], Reconstruction] | None = None
        self._numbers = count()
        self._step, self._mark, self._restored = 0, -1, -1  # the last report, point of the curve, and restored step
        self._first: tuple[int, float] | None = None  # the step and the time from which the pace is taken
        self._spent = self._cost = 0.0  # on all snapshots, and on the last

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.start

    @contextmanager
    def watching(self, finish: Finish | SeriesFinish) -> Iterator[None]:
        """Around the method, whose estimates get the `finish` of its result."""
        self._finish = finish
        try:
            with watched_by(self):
                yield
        finally:  # they hold the fit's tensors
            del self._finish
            self._estimate = None

    def offer(self, estimate: Callable[[], Reconstruction]) -> None:
        self._estimate = estimate

    def fit_memory(self) -> FitMemory | None:
        slot = self.slot(next(self._numbers))
        return None if slot is None else _Memory(slot, self)

    def __call__(self, done: int, total: int, loss: float | None) -> None:
        self.progress(done, total, loss)
        if done == 1:  # another fit of the same scan
            self.losses, self.curve, self._mark, self._restored, self._first = [], [], -1, -1, None
        if done <= self._restored:
            return
        self._step, self._first = done, self._first or (done, self.seconds)
        self.losses += [] if loss is None else [loss]
        if 0 < done < total and (mark := int(_POINTS * math.sqrt(done / total))) > self._mark:
            point = self._point(done, total, loss)
            if point is not None:
                self.curve.append(point)
                self._mark = mark

    def end(self, magnitude: Tensor, reference: Tensor | None) -> float:
        """End the curve at the result, and return the scan's seconds."""
        last = Point(self._step, self.seconds, self.losses[-1] if self.losses else None)
        self.curve = [point for point in self.curve if point.step < last.step]
        followed = self.grace or magnitude.ndim == 3 or any(point.psnr is not None for point in self.curve)
        self.curve.append(self._shown(last, magnitude, reference, with_ssim=bool(followed)))
        return last.seconds

    def _point(self, done: int, total: int, loss: float | None) -> Point | None:
        point, estimate = Point(done, self.seconds, loss), self._estimate
        if estimate is withdrawn:
            return None
        if estimate is None or (not self._finish.scored and not self.listener.pictures):
            return None if loss is None else point
        if not self._can_afford(done, total):
            return None
        torch.zeros((), device=self._finish.device).item()  # what the device has still to do is the method's time
        point = point._replace(seconds=self.seconds)
        with self.paused(), seeded("watching"), torch.no_grad():
            if not self._spent:  # the import behind SSIM is no part of what a point costs
                image_scores(np.ones((3, 3)), np.ones((3, 3)), 1)
            reference, began = self._finish.reference, time.perf_counter()
            point = self._shown(point, self._finish.shown(estimate()), reference)
            self._cost = time.perf_counter() - began
            self._spent += self._cost
        return point

    def _can_afford(self, done: int, total: int) -> bool:
        """The allowance follows the time that the fit will take, and is spent along the curve as its points are."""
        assert self._first is not None
        step, seconds = self._first
        expected = (self.seconds - seconds) / max(done - step, 1) * total
        allowed = max(_SHARE * expected, self.grace) * math.sqrt(done / total)
        return bool(self.grace or expected > _SLOW_SECONDS) and self._spent + self._cost <= allowed

    def _shown(self, point: Point, magnitude: Tensor, reference: Tensor | None, with_ssim: bool = True) -> Point:
        reference = reference if self.listener.reference is None else self.listener.reference
        if reference is not None:
            pair = [item.numpy(force=True) for item in (magnitude, reference)]
            image, truth = map(central_square, pair) if self.square else pair
            if (peak := float(truth.max())) > 0 and magnitude.isfinite().all():
                scores = image_scores(image, truth, peak, with_ssim)
                point = point._replace(psnr=scores.psnr, ssim=None if math.isnan(scores.ssim) else scores.ssim)
        if self.listener.callback is not None:
            self.listener.callback(Snapshot(magnitude=magnitude.clone(), **point._asdict()))
        return point

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.start += time.perf_counter() - began


@dataclass(frozen=True)
class _Memory:
    """A fit's checkpoint, with all that was watched up to it. Of a scan's fits, the last one loaded has the most."""

    slot: FitMemory
    watcher: Watcher

    def load(self) -> dict[str, Any] | None:
        if (kept := self.slot.load()) is None:
            return None
        watcher = self.watcher
        watcher.losses, watcher.curve = kept["losses"].tolist(), [Point(*point) for point in kept["curve"]]
        watcher._step = watcher._restored = kept["step"]
        watcher.start, watcher._mark, watcher._first = time.perf_counter() - kept["seconds"], kept["mark"], None
        return kept["state"]

    def save(self, state: dict[str, Any]) -> None:
        watcher = self.watcher
        kept = {"state": state, "step": watcher._step, "mark": watcher._mark, "seconds": watcher.seconds}
        with watcher.paused():
            losses = torch.tensor(watcher.losses, dtype=torch.float64)
            self.slot.save(kept | {"losses": losses, "curve": list(map(tuple, watcher.curve))})
