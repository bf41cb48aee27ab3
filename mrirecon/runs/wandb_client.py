"""W&B's client, as its user set it up. Mode, server and credentials are asked of wandb, and never read from its files.

A `logger.*` key wins over wandb's variables and settings files, and those win over the defaults here.
"""

import logging
import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from mrirecon.config.tree import FREE, flatten
from mrirecon.core.atomic import write_text
from mrirecon.core.settings import LoggerSettings

log = logging.getLogger(__name__)

Mode = Literal["online", "offline", "disabled"]

_PATIENCE = {"init_timeout": 20.0, "finish_timeout": 30.0}  # seconds
_RETRY_AFTER = 600  # seconds for which a server that failed is left alone, so that a sweep's cells do not each wait
_LONGEST_TAG = 64  # W&B refuses a run with a longer one
_OF_ONE_RUN = ("WANDB_RUN_ID", "WANDB_NAME", "WANDB_RESUME", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH")
# W&B would record the machine's name, and the command line, script, working folder and git remote, which hold paths.
_PRIVATE = {
    "host": "",
    "disable_git": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "program": "mrirecon",
    "program_abspath": "",
    "program_relpath": "",
}

_failed_at: dict[str, float] = {}  # by server


def is_trial() -> bool:
    """Whether `wandb agent` started this process."""
    return bool(os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID"))


@dataclass(frozen=True)
class Client:
    """A W&B client. `own` holds wandb's settings from its files and variables, and `reason` explains the mode."""

    settings: LoggerSettings
    own: Any
    mode: Mode
    reason: str

    @contextmanager
    def run(self, folder: Path, name: str, config: Mapping[str, Any], resume: bool) -> Iterator[Any]:
        """A run of wandb's, or None if it is disabled. If the server does not take it, it is an offline one."""
        if self.mode == "disabled":
            log.info(f"W&B is off: {self.reason}.")
            yield None
            return
        record = folder / "wandb" / f"{name}.id"
        earlier = record.read_text(encoding="utf-8", errors="replace").strip() if resume and record.is_file() else ""
        run = self._started(self._options(folder, name, config), config, earlier if earlier.isalnum() else None)
        failed = True
        try:
            if resume:
                write_text(record, run.id)
            for stage in ("fit", "training"):
                run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
            yield run
            failed = False
        finally:
            self._finish(run, failed)

    def _started(self, options: dict[str, Any], config: Mapping[str, Any], earlier: str | None) -> Any:
        import wandb

        shown = {**config.get(FREE, {}), **{key: value for key, value in config.items() if key != FREE}}
        if self.own.sweep_id:  # the agent's method=siren would take the place of the method's whole section
            shown = flatten(shown)
        same_run = {"run_id": earlier, "resume": "allow"} if earlier and not self.own.run_id else {}

        def start(mode: Mode, more: Mapping[str, Any]) -> Any:
            return wandb.init(config=shown, settings=wandb.Settings(**options, **more, mode=mode))

        reason = self.reason
        for more in ([same_run, {}] if same_run else [{}]) if self.mode == "online" else []:
            try:
                run = start("online", more)
                log.info(f"W&B: {run.url}")
                return run
            except Exception as error:
                if more and "delete" in str(error):  # the id of a run that was deleted cannot be used again
                    continue
                cause = str(error).partition("\n")[0] or type(error).__name__
                _failed_at[self.own.base_url], reason = time.monotonic(), "the server did not take the run"
                log.warning(f"W&B could not start a run on {self.own.base_url}: {cause}")
                wandb.teardown()  # its helper would hold on to the run's id
                break
        run = start("offline", same_run)
        log.info(f"W&B logs offline, as {reason}. To upload the run: wandb sync {_shown(run)}")
        return run

    def _options(self, folder: Path, name: str, config: Mapping[str, Any]) -> dict[str, Any]:
        defaults = {"project": "mrirecon", "run_name": name, "root_dir": str(folder.resolve()), **_PATIENCE}
        options = {key: value for key, value in defaults.items() if key not in self.own.model_fields_set}
        tags = config.get("tags", [])
        tags = [*(self.own.run_tags or ()), *([tags] if isinstance(tags, str) else tags)]
        given = {
            "project": self.settings.project,
            "entity": self.settings.entity,
            "run_group": self.settings.group,
            "run_notes": config.get("notes"),
            "run_tags": tuple(dict.fromkeys(str(tag)[:_LONGEST_TAG] for tag in tags if tag != "")),
        }
        options |= {key: value for key, value in given.items() if value}
        if not self.settings.share_data:
            options |= _PRIVATE
        quiet = {"console": "off", "disable_code": True, "save_code": False, "x_save_requirements": False}
        return options | quiet | {"reinit": "create_new", "finish_timeout_raises": True}

    def _finish(self, run: Any, failed: bool) -> None:
        place = _shown(run)
        try:
            run.finish(exit_code=int(failed))
        except Exception as error:
            _failed_at[self.own.base_url] = time.monotonic()
            reason = str(error).rstrip(".")
            log.warning(f"W&B did not get the whole run ({reason}). To upload it: wandb sync --include-online {place}")


@contextmanager
def client(settings: LoggerSettings, alone: bool = True) -> Iterator[Client]:
    """A W&B client. wandb reads its settings anew for each block, and its process ends with it. Nothing is sent yet."""
    defaults = {"WANDB_ERROR_REPORTING": os.environ.get("WANDB_ERROR_REPORTING", "false"), "WANDB_SILENT": "true"}
    with _environment(defaults | dict.fromkeys(() if alone else _OF_ONE_RUN)):
        import wandb

        try:
            own = wandb.setup(None if settings.mode == "auto" else wandb.Settings(mode=settings.mode)).settings
            yield Client(settings, own, *_choose(settings, own))
        finally:
            with suppress(Exception, SystemExit):  # it exits if its helper failed
                wandb.teardown()


def _choose(settings: LoggerSettings, own: Any) -> tuple[Mode, str]:
    import wandb

    mode = own.mode
    source = "logger.mode=" if settings.mode != "auto" else "WANDB_MODE=" if os.environ.get("WANDB_MODE") else "wandb "
    if source == "wandb " and mode == "online":  # wandb offline writes into WANDB_DIR, where wandb does not look
        mode = own.read_system_settings().all().get("mode", mode)
    if mode in ("disabled", "offline", "dryrun"):
        return "disabled" if mode == "disabled" else "offline", f"{source}{mode} asks for that"
    try:
        has_credentials = wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        log.warning(f"W&B refuses its credentials: {error}")
        return "offline", "its credentials are not valid"
    if not has_credentials:
        if "online" in (settings.mode, os.environ.get("WANDB_MODE")):
            log.warning("W&B has no credentials, so it logs offline. Run wandb login, or set WANDB_API_KEY.")
        return "offline", "there is no wandb login"
    if time.monotonic() - _failed_at.get(own.base_url, -math.inf) < _RETRY_AFTER:
        return "offline", "the server failed a moment ago"
    return "online", "wandb has credentials for that server"


def _shown(run: Any) -> Path:
    folder = Path(run.settings.sync_dir)
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


@contextmanager
def _environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    def put(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    put(changes)
    try:
        yield
    finally:
        put(before)
