"""A lab's own network, regulariser, data term or optimiser, in the form that a fit takes."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from mrirecon.config.options import CONTROL, DEFAULT
from mrirecon.config.tree import merge_options, resolve
from mrirecon.core.errors import ConfigError, OwnCodeError, ReconstructionError
from mrirecon.core.own_code import name_of, their_code
from mrirecon.core.seeding import seeded
from mrirecon.fitting.parts import Parts
from mrirecon.optimisers.groups import needs_closure

_redraws: ContextVar[bool] = ContextVar("redraws", default=False)


def parts_of(network: Any = None, data_term: Any = None, regulariser: Any = None, optimiser: Any = None) -> Parts:
    """The parts for these values. Each may be a shipped option's name, and None leaves the method its own.

    Args:
        network: a torch module, which is copied, or a class or function that makes one from `inputs` and `outputs`.
        data_term, regulariser: a callable.
        optimiser: a `torch.optim` class, or a `functools.partial` of one.
    """
    given = {"network": network, "data_term": data_term, "regulariser": regulariser, "optimiser": optimiser}
    return Parts(**{group: _part(group, value) for group, value in given.items() if value is not None})


def _part(group: str, value: Any) -> Any:
    if isinstance(value, str):
        config = resolve(merge_options(**{group: value}), {})
        return None if value == DEFAULT else CONTROL if value == CONTROL else config.build(group)
    if not isinstance(value, nn.Module) and type(value).__module__.startswith("mrirecon.") and callable(value):
        return value
    if group == "optimiser":
        has_keys = isinstance(value, partial) and not value.args
        kind, settings = (value.func, dict(value.keywords)) if has_keys else (value, {})
        if not (isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)):
            raise ConfigError("optimiser must be a torch.optim class, or one with keys, as in partial(NAdam, lr=0.01).")
        return OwnOptimiser.of(kind, settings, settings.pop("lr", None))
    if not callable(value) or (group != "network" and isinstance(value, type)):
        wanted = "a torch module or its class" if group == "network" else "a function or a callable instance"
        raise ConfigError(f"{group} must be {wanted}, or an option's name, not {value!r}.")
    return OwnField(value) if group == "network" else OwnTerm(value)


@contextmanager
def redrawing(redraws: bool) -> Iterator[None]:
    """Whether a network that was given as an instance starts from new weights within the block."""
    token = _redraws.set(redraws)
    try:
        yield
    finally:
        _redraws.reset(token)


@dataclass(frozen=True)
class OwnField:
    """The factory of a lab's coordinate network. `own` is a module to copy, or makes one."""

    own: Any

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any]) -> OwnField:
        return cls(partial(kind, **settings))

    def __call__(self, inputs: int, outputs: int, shape: tuple[int, ...]) -> nn.Module:
        name = name_of(self.own)
        with their_code(name):
            network = self._copy() if isinstance(self.own, nn.Module) else self._made(inputs, outputs, shape)
        if not isinstance(network, nn.Module):
            raise ConfigError(f"The network {name} must make a torch module, not {_described(network)}.")
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise ConfigError(f"The network {name} has no parameters to fit. Keep its layers in a torch.nn.ModuleList.")
        return CheckedNetwork(network, outputs)

    def _copy(self) -> nn.Module:
        network = copy.deepcopy(self.own)
        if _redraws.get():  # children first, so that a module's own initialisation wins over that of its layers
            network.apply(lambda module: getattr(module, "reset_parameters", lambda: None)())
        return network

    def _made(self, inputs: int, outputs: int, shape: tuple[int, ...]) -> Any:
        names = inspect.signature(self.own).parameters
        grid = {"shape": shape} if "shape" in names else {}
        if {"inputs", "outputs"} <= names.keys():
            return self.own(inputs=inputs, outputs=outputs, **grid)
        return self.own(inputs, outputs, **grid)


class CheckedNetwork(nn.Module):
    """A lab's network, whose errors and wrong results are told as its own."""

    def __init__(self, own: nn.Module, outputs: int) -> None:
        super().__init__()
        self.own, self.outputs = own, outputs

    def forward(self, points: Tensor) -> Tensor:
        name, wanted = name_of(self.own), (*points.shape[:-1], self.outputs)
        with their_code(name):
            found = self.own(points.clone())  # the fit uses its points again
        if not isinstance(found, Tensor) or found.shape != wanted or not found.is_floating_point():
            raise ReconstructionError(
                f"The network {name} must return a real tensor of shape (point, outputs), here {wanted}, not "
                f"{_described(found)}."
            )
        if torch.is_grad_enabled() and not found.requires_grad and any(p.requires_grad for p in self.parameters()):
            raise ReconstructionError(f"The result of {name} does not depend on its parameters. Look for a detach().")
        return found


@dataclass(frozen=True)
class OwnTerm:
    """A lab's regulariser or data term. With `settings`, `own` is the class to make, or a function that takes them."""

    own: Any
    settings: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, kind: Any, settings: Mapping[str, Any]) -> OwnTerm:
        return cls(kind, settings)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes its own instance, since this one may hold what cannot be sent."""
        return OwnTerm, (self.own, self.settings)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        if isinstance(self.own, type):
            with seeded("term"):  # so that it is the same in every process, and leaves the fit's draws alone
                made = self.own(**self.settings or {})
        elif isinstance(self.own, nn.Module):
            made = copy.deepcopy(self.own)
        else:
            return partial(self.own, **self.settings or {})
        return made.requires_grad_(False) if isinstance(made, nn.Module) else made

    def __call__(self, found: Tensor, *measured: Tensor) -> Tensor:
        name = f"{'data term' if measured else 'regulariser'} {name_of(self.own)}"
        with their_code(name_of(self.own)):
            function = self._function.to(found.device) if isinstance(self._function, nn.Module) else self._function
            value = function(found.clone(), *map(Tensor.clone, measured))  # it may change them in place
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            raise ReconstructionError(f"The {name} must return one real number, as a tensor, not {_described(value)}.")
        if torch.is_grad_enabled() and found.requires_grad and not value.requires_grad:
            raise ReconstructionError(f"The {name} has no gradient. Look for a detach(), an item() or NumPy.")
        return value.reshape(())


@dataclass(frozen=True)
class OwnOptimiser:
    """The factory of a torch optimiser. Without an `lr` of its own it takes the fit's."""

    kind: type
    settings: Mapping[str, Any]
    lr: float | None = None

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any], lr: float | None) -> OwnOptimiser:
        """It is tried for one step, on a matrix and a vector."""
        made, name = cls(kind, settings, lr), name_of(kind)
        with torch.inference_mode(False), seeded("trial step"):
            layer = [torch.ones(shape, requires_grad=True) for shape in ((2, 2), (2,))]
            for parameter in layer:
                parameter.grad = torch.ones_like(parameter)
            try:
                optimiser = made(layer, 1e-3)
                with their_code(name):
                    optimiser.step(lambda: 1.0) if needs_closure(type(optimiser).step) else optimiser.step()
            except OwnCodeError as error:
                if not name.startswith("torch."):
                    raise
                reason = str(error.__cause__).rstrip(".")
                raise ConfigError(
                    f"The optimiser {name} cannot fit a layer: {reason}. Check the optimiser.* keys, or choose another."
                ) from None
        return made

    def __call__(self, parameters: list[Tensor], rate: float) -> torch.optim.Optimizer:
        with their_code(name_of(self.kind)):
            return self.kind(parameters, lr=self.lr or rate, **self.settings)


def _described(found: Any) -> str:
    if not isinstance(found, Tensor):
        return type(found).__name__
    return f"{str(found.dtype).removeprefix('torch.')} of shape {tuple(found.shape)}"
