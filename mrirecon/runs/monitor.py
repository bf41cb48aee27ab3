"""Monitoring a run while it works: the progress bar, the log file and its use of the machine."""

from __future__ import annotations

import logging
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mrirecon.core.atomic import writing
from mrirecon.core.errors import MriReconError
from mrirecon.pipeline.result import Snapshot
from mrirecon.runs.tracking import Tracker

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left{postfix}]"


class Bar:
    """A `Progress` that draws a bar, and sends the losses to the tracker as `stage/loss`.

    A step's row waits for the next step, so that its scores can join it.
    """

    def __init__(self, title: str, tracker: Tracker, stage: str = "fit") -> None:
        self.title, self.tracker, self.stage = title, tracker, stage
        self._bar: Any = None
        self._row: dict[str, float | None] = {}

    def __call__(self, done: int, total: int, loss: float | None) -> None:
        self._send()
        if self._bar is not None and done == 1:  # another fit of the same scan
            self._bar.reset()
        if self._bar is None:
            # In a file, each redraw is another line.
            pause = 0.2 if sys.stderr.isatty() else 10
            quiet = not logging.getLogger("mrirecon").isEnabledFor(logging.INFO)
            self._bar = tqdm(
                desc=self.title,
                total=total,
                initial=done - 1,
                bar_format=_FORMAT,
                mininterval=pause,
                leave=False,
                disable=quiet,
            )
        self._bar.total = total
        if loss is not None:
            self._bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
            self._row = {f"{self.stage}/step": done, f"{self.stage}/loss": loss}
        self._bar.update(max(done - self._bar.n, 1))  # a resumed fit leaves steps out

    def show(self, seen: Snapshot) -> None:
        if seen.psnr is not None or self.tracker.takes_pictures:
            scores = {"fit/step": seen.step, "fit/psnr": seen.psnr, "fit/ssim": seen.ssim}
            self.tracker.log(self._row | scores, seen.magnitude.numpy())
            self._row = {}

    def _send(self) -> None:
        if self._row:
            self.tracker.log(self._row)
            self._row = {}

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *_: object) -> None:
        self._send()
        if self._bar is not None:
            self._bar.close()


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported where results are written."""


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("mrirecon")
    with writing(path):
        handler = _LogFile(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    except Exception as error:
        trace = None if isinstance(error, MriReconError) else sys.exc_info()
        handler.handle(
            logging.LogRecord(
                logger.name, logging.ERROR, pathname="", lineno=0, msg=str(error), args=None, exc_info=trace
            )
        )
        raise
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):
            handler.close()


def versions() -> dict[str, str]:
    packages = ("mrirecon", "torch", "numpy", "scikit-image")
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in packages}
