"""Weights & Biases. It never prompts, and its failures never stop a run."""

from __future__ import annotations

import logging
import netrc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from mrirecon.config.own import is_own
from mrirecon.config.tree import FREE
from mrirecon.core.settings import LoggerSettings

log = logging.getLogger(__name__)

_PRIVATE_KEYS = {"path", "output", "checkpoint", "key", "trajectory", "maps", "cache", "backbone", "subject_pattern"}
_TIMEOUT = 20.0
_LONGEST_TAG = 64  # W&B refuses a run with a longer one


class Tracker:
    """One W&B run, or nothing. Images, file names and paths are sent only with `logger.share_data=true`."""

    def __init__(self, run: Any = None, share_data: bool = False) -> None:
        self._run, self.share_data = run, share_data

    def log(self, values: Mapping[str, float]) -> None:
        with self._guarded():
            if self._run is not None:
                self._run.log(dict(values))

    def summarise(self, values: Mapping[str, Any]) -> None:
        """Final figures. Only numbers, flags and nulls are sent, as text could name a file."""
        with self._guarded():
            if self._run is not None:
                self._run.summary.update(
                    {key: item for key, item in values.items() if isinstance(item, int | float | None)}
                )

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        """The caller leaves out private columns unless `share_data` is set."""
        with self._guarded():
            if self._run is not None and rows:
                import wandb

                columns = list(rows[0])
                self._run.log(
                    {name: wandb.Table(columns=[*columns], data=[list(map(row.get, columns)) for row in rows])}
                )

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
def track(settings: LoggerSettings, folder: Path, name: str, config: Mapping[str, Any]) -> Iterator[Tracker]:
    """Start a run in `folder`, and close it however the block ends."""
    mode = choose_mode(settings)
    run = None
    if mode != "disabled":
        shown = config if settings.share_data else without_private(config)
        for attempt in dict.fromkeys([mode, "offline"]):
            try:
                run = _start(settings, attempt, folder, name, shown)
                break
            except Exception as error:
                log.warning(f"W&B could not start {attempt}: {error}")
    failed = True
    try:
        yield Tracker(run, settings.share_data)
        failed = False
    finally:
        if run is not None:
            try:
                run.finish(exit_code=int(failed))
            except Exception as error:
                log.warning(f"W&B did not close properly: {error}")


def choose_mode(settings: LoggerSettings) -> str:
    """Online only with credentials, since W&B would otherwise ask for them."""
    wanted = os.environ.get("WANDB_MODE", "auto") if settings.mode == "auto" else settings.mode
    if wanted in ("offline", "disabled"):
        return wanted
    if _has_credentials():
        return "online"
    if wanted == "online":
        log.warning("W&B has no credentials, so it logs offline. Run wandb login, or set WANDB_API_KEY.")
    return "offline"


def is_private(key: str) -> bool:
    """Whether a config key, with or without its group, can hold a file's name."""
    name = key.rpartition(".")[2]
    return name in _PRIVATE_KEYS or name.endswith("_path")


def without_private(config: Mapping[str, Any]) -> dict[str, Any]:
    """Of a lab's own class, it is not known which keys name files. So values that look like it are left out too."""
    public = {
        key: value for key, value in config.items() if not (is_private(key) or (is_own(config) and _names_file(value)))
    }
    return {key: without_private(value) if isinstance(value, Mapping) else value for key, value in public.items()}


def _names_file(value: Any) -> bool:
    if isinstance(value, list | Mapping):
        return any(map(_names_file, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and (bool(set(value) & set("/\\")) or os.path.exists(value))  # noqa: PTH110


def _has_credentials() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    return False


def _start(settings: LoggerSettings, mode: Any, folder: Path, name: str, config: Mapping[str, Any]) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    # By default W&B records the command line, the console, the working folder and the git remote, which hold paths.
    private = not settings.share_data
    options = wandb.Settings(
        silent=True,
        console="off",
        disable_git=private,
        disable_code=True,
        x_disable_meta=private,
        x_disable_machine_info=private,
        x_save_requirements=False,
        init_timeout=_TIMEOUT,
        login_timeout=_TIMEOUT,
        finish_timeout=3 * _TIMEOUT,
    )
    tags = config.get("tags", [])
    run = wandb.init(
        project=settings.project,
        entity=settings.entity,
        group=settings.group,
        name=name,
        notes=config.get("notes"),
        tags=[str(tag)[:_LONGEST_TAG] for tag in ([tags] if isinstance(tags, str) else tags) if tag != ""] or None,
        config={**config.get(FREE, {}), **{key: value for key, value in config.items() if key != FREE}},
        dir=folder.resolve(),
        mode=mode,
        reinit="create_new",
        settings=options,
    )
    for stage in ("fit", "training"):
        run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
    log.info(f"W&B: {run.url}" if mode == "online" else "W&B logs offline, in the run's folder; wandb sync uploads it.")
    return run
