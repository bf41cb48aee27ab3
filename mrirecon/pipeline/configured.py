"""The pipeline that a config describes: its method, that method's given weights, and the stages around it."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from mrirecon.config.own import CODE
from mrirecon.config.traits import traits
from mrirecon.config.tree import Config
from mrirecon.core.errors import ConfigError
from mrirecon.core.method import Method, Needs
from mrirecon.core.scan import Measurement
from mrirecon.data.source import Source
from mrirecon.fitting.parts import Parts
from mrirecon.methods.with_prior import WithPrior
from mrirecon.pipeline.correcting import Corrector
from mrirecon.pipeline.holdout import why_not_tunable
from mrirecon.pipeline.own_methods import OwnMethod
from mrirecon.pipeline.pretrained import GivenPrior, Trained, first_network, load_trained, read_checkpoint, restore
from mrirecon.pipeline.reading import Reader
from mrirecon.pipeline.series import numbered, series_in
from mrirecon.pipeline.solving import Solver
from mrirecon.training.trainable import Trainable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Configured:
    """A config's method and weights. `in_sweep` lets a `checkpoint` or `holdout=tune` for other cells pass.

    `parts` are made already, and take the place of those that the config names.
    """

    config: Config
    in_sweep: bool = False
    parts: Parts | None = None

    @cached_property
    def method(self) -> Any:
        """The method, without its weights."""
        made = {} if self.parts is None else {"parts": self.parts}
        name, method, run = self.config.name("method"), self.config.build("method", **made), self.config.run
        if run.checkpoint is not None and not isinstance(method, Trainable | WithPrior) and not self.in_sweep:
            raise ConfigError(f"method={name} has no trained weights. Leave checkpoint out.")
        if "field" in run.export and not (method.needs.field or isinstance(method, OwnMethod)):
            raise ConfigError(f"method={name} fits no coordinate network that can be stored. Take field out of export.")
        if run.holdout == "tune" and not self.in_sweep and (problem := why_not_tunable(name, method)):
            if not method.needs.unweighted:
                raise ConfigError(problem)
            log.warning(f"{problem} Until then the held-out samples are only scored.")
        return method

    @property
    def trains(self) -> bool:
        return isinstance(self.method, Trainable) and self.config.run.checkpoint is None and not self.untrained

    @property
    def untrained(self) -> bool:
        """Whether it is the control of a trained network: that network with the weights that training starts from."""
        given = self.config.run.checkpoint is not None
        return isinstance(self.method, Trainable) and not given and self.config.tree["training"]["steps"] == 0

    @cached_property
    def checkpoint(self) -> dict[str, Any] | None:
        """The checkpoint: the user's, or else a shipped prior."""
        path = None if (given := self.config.run.checkpoint) is None else Path(given).expanduser()
        if isinstance(self.method, WithPrior):
            return read_checkpoint(path or self.method.shipped_prior(), self.method.trainers)
        usable = path is not None and isinstance(self.method, Trainable)
        return read_checkpoint(path, [self.config.name("method")]) if path and usable else None

    @property
    def other_weights(self) -> dict[str, Path | None]:
        return self.method.other_weights() if isinstance(self.method, WithPrior) else {}

    @property
    def series_weights(self) -> Path | None:
        return self.method.series_weights() if isinstance(self.method, WithPrior) else None

    def with_weights(self, device: torch.device, coils: Callable[[], int] = lambda: 1) -> Method:
        """The method with its weights, for one that does not train here. An untrained one asks for the `coils`."""
        method, stored = self.method, self.checkpoint
        if self.untrained:
            count = min(count := coils(), self.config.tree["coils"]["compress"] or count)
            network = first_network(method, count, self.config.run.seed).to(device).eval().requires_grad_(False)
            return Trained(method, network, count, self.config.tree["training"]["mixed_precision"])
        if stored is None:
            return method
        if isinstance(method, WithPrior):
            return GivenPrior(method, restore(lambda: method.prior_network(stored), stored, device))
        if stored["config"]["method"].get(CODE) != self.config.tree["method"].get(CODE):
            log.warning(f"The network's source has changed since {stored['path']} was trained.")
        return load_trained(method, stored, device)


def stages(
    config: Config, method: Method, device: torch.device, *, name: str | None = None, cache: Path | None = None
) -> tuple[Corrector, Solver]:
    """The stages around a method with its weights. `cache` keeps its coil maps, unless the config names a place."""
    run, coils, name = config.run, config.build("coils"), name or config.name("method")
    coils = replace(coils, cache=str(cache)) if coils.cache is None and cache else coils
    settings = getattr(method, "method", method)  # of one that is joined to its weights
    holdout = "score" if run.holdout == "tune" and why_not_tunable(name, settings) else run.holdout
    replicas = run.replicas
    if traits(name).get("given_images") and (replicas or holdout != "none"):
        log.warning(f"method={name} cannot run the other tool again, so it has no g-factor or held-out error.")
        holdout, replicas = "none", 0
    solver = Solver(name, method, coils, run.combine, device, run.seed, holdout, config.build("series"), replicas)
    return _corrector(config, method.needs), solver


def as_sampled(config: Config, source: Source, indices: Sequence[int]) -> list[Measurement]:
    """These scans with the samples that a method gets, before any correction."""
    reader, corrector = Reader(source, config), _corrector(config, Needs())
    series = series_in(source.info, indices) if corrector.in_series else []
    read = numbered(reader.read_frame, series) if series else reader.read
    return [corrector.sample(read(index)).measured for index in indices]


def _corrector(config: Config, needs: Needs) -> Corrector:
    in_series = config.tree["series"]["solve"] != "separate"
    return Corrector(config.build("correct"), config.build("sampling"), needs, config.run.seed, in_series=in_series)
