"""Experiment tracking with Weights & Biases. It never prompts, and its failures never stop a run."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.settings import LoggerSettings
from mrirecon.evaluation.figures import central_planes, grey, white_level
from mrirecon.runs.privacy import without_private
from mrirecon.runs.wandb_client import client

log = logging.getLogger(__name__)


class Tracker:
    """One W&B run, or nothing. Images, file names and paths are sent only with `logger.share_data=true`."""

    def __init__(self, run: Any = None, share_data: bool = False) -> None:
        self._run, self.share_data = run, share_data

    @property
    def takes_pictures(self) -> bool:
        return self._run is not None and self.share_data

    def log(self, values: Mapping[str, float | None], image: np.ndarray | None = None) -> None:
        """One row of the history, of the values that exist. `image` is a fit's magnitude as it stands."""
        with self._guarded():
            if self._run is not None:
                row: dict[str, Any] = {key: value for key, value in values.items() if value is not None}
                if image is not None and self.share_data:
                    import wandb

                    plane = np.nan_to_num(central_planes(image)[0])
                    row["fit/image"] = wandb.Image(grey(plane, white_level(plane)))
                self._run.log(row)

    def summarise(self, values: Mapping[str, Any]) -> None:
        """Final figures. Only numbers, flags and nulls are sent, as text could name a file."""
        with self._guarded():
            if self._run is not None:
                figures = {key: item for key, item in values.items() if isinstance(item, int | float | None)}
                if self._run.sweep_id:  # early termination reads the history
                    self._run.log(figures)
                self._run.summary.update(figures)

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        """Log a table. The caller leaves out private columns unless `share_data` is set."""
        with self._guarded():
            if self._run is not None and rows:
                import wandb

                columns = list(rows[0])
                data = [list(map(row.get, columns)) for row in rows]
                self._run.log({name: wandb.Table(columns=[*columns], data=data)})

    def picture(self, path: Path) -> None:
        with self._guarded():
            if self._run is not None and self.share_data:
                import wandb

                self._run.log({f"figures/{path.stem}": wandb.Image(str(path))})

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning(f"W&B failed, so the run goes on without it: {error}")
            self._run = None


@contextmanager
def track(
    settings: LoggerSettings,
    folder: Path,
    name: str,
    config: Mapping[str, Any],
    *,
    alone: bool = False,
    resume: bool = False,
) -> Iterator[Tracker]:
    """Start a run in `folder`, and close it however the block ends.

    Args:
        alone: whether it is the command's only run, and so the one that `WANDB_RUN_ID` and `WANDB_NAME` mean.
        resume: whether to go on in the W&B run that this folder last had under this name.
    """
    with ExitStack() as stack:
        run = None
        if settings.mode != "disabled":
            try:
                shown = config if settings.share_data else without_private(config)
                run = stack.enter_context(stack.enter_context(client(settings, alone)).run(folder, name, shown, resume))
            except Exception as error:
                log.warning(f"W&B could not start, so the run goes on without it: {error}")
        yield Tracker(run, settings.share_data)
