"""Hydra's launcher and sweeper plugins: choosing one, checking its settings and building it."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from mrirecon.cli.composition import hydra_reason
from mrirecon.cli.request import Request
from mrirecon.cli.search_path import hydra_with_folders
from mrirecon.config.options import searched
from mrirecon.config.schema import did_you_mean
from mrirecon.config.yaml_files import load_yaml
from mrirecon.core.errors import ConfigError

# For each choice, the module that provides it and the extra that installs that.
_PLUGINS = {
    "hydra/launcher": {
        "joblib": ("hydra_joblib_launcher", "cluster"),
        "submitit_local": ("hydra_submitit_launcher", "cluster"),
        "submitit_slurm": ("hydra_submitit_launcher", "cluster"),
    },
    "hydra/sweeper": {"optuna": ("hydra_optuna_sweeper", "search")},
}
_DEFAULTS = {
    "submitit_slurm": ["hydra.launcher.max_num_timeout=20"],  # cells resume, so one that runs out of time is requeued
    "optuna": ["hydra.sweeper.max_failure_rate=1.0"],
}
_QUIET = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null", "hydra.sweep.subdir=."]


@dataclass(frozen=True)
class HydraPlugins:
    """The chosen launcher and sweeper. `defaults` are Hydra overrides that the user's own win over."""

    request: Request
    defaults: tuple[str, ...] = ()

    @property
    def launcher(self) -> str:
        return _extended("hydra/launcher", self.request.hydra_value("hydra/launcher", "basic"))

    @property
    def sweeper(self) -> str:
        return _extended("hydra/sweeper", self.request.hydra_value("hydra/sweeper", "basic"))

    def check(self) -> None:
        if self.request.hydra:
            with self._composed(Path()):
                pass

    @contextmanager
    def built(self, kind: str, folder: Path, task: Callable[[DictConfig], Any]) -> Iterator[tuple[Any, DictConfig]]:
        """The `launcher` or the `sweeper`, which keeps its own files in `folder`, and its settings."""
        with self._composed(folder) as (context, config):
            build = getattr(Plugins.instance(), f"instantiate_{kind}")
            with _explained():
                plugin = build(hydra_context=context, task_function=task, config=config)
            yield plugin, config.hydra[kind]

    @contextmanager
    def _composed(self, folder: Path) -> Iterator[tuple[HydraContext, DictConfig]]:
        """Hydra's own config alone: the cells' configs are composed already."""
        place = QuotedString(str(folder.absolute()).replace("${", r"\${"), Quote.single).with_quotes()
        words = [*_QUIET, *_DEFAULTS.get(self.launcher, []), *_DEFAULTS.get(self.sweeper, []), *self.defaults]
        words += [*self.request.hydra.values(), f"hydra.sweep.dir={place}", "hydra.job.chdir=false"]
        with hydra_with_folders() as hydra:
            loader = hydra.config_loader
            _require("hydra/launcher", self.launcher, loader.get_group_options("hydra/launcher"))
            _require("hydra/sweeper", self.sweeper, ["basic"])
            with _explained():
                config = loader.load_configuration(None, words, RunMode.MULTIRUN, from_shell=False)
            yield HydraContext(loader, Callbacks(config)), config


def _extended(group: str, name: str) -> str:
    """The plugin that a lab's own option of this group extends, by `defaults: [plugin]`."""
    for file in (file for folder in searched() if (file := folder / group / f"{name}.yaml").is_file()):
        defaults = load_yaml(file).get("defaults") or []
        return next((item for item in defaults if isinstance(item, str) and item in _PLUGINS[group]), name)
    return name


def _require(group: str, name: str, others: list[str]) -> None:
    if name in _PLUGINS[group]:
        module, extra = _PLUGINS[group][name]
        if not (importlib.util.find_spec("hydra_plugins") and importlib.util.find_spec(f"hydra_plugins.{module}")):
            package = module.replace("_", "-")
            raise ConfigError(f"{group}={name} needs the {extra} extra. Install it with: pip install {package}")
    elif name not in others:
        choices = sorted({*others, *_PLUGINS[group]})
        hint = did_you_mean(name, choices)
        raise ConfigError(f"There is no {group}={name}.{hint} The choices are: {', '.join(choices)}.")


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise ConfigError(f"Hydra refuses its settings. {hydra_reason(error)}") from None
