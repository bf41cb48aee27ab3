"""A lab's own method or network, in the form that the shipped ones have."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mrirecon.config.own import plain
from mrirecon.core.errors import ConfigError, ReconstructionError
from mrirecon.core.method import Needs
from mrirecon.core.own_code import build, name_of, their_code
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction, map_tensors
from mrirecon.core.series import Series
from mrirecon.core.watching import offer
from mrirecon.fitting.field_fit import parameter_count
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.physics.data_consistency import as_series, data_consistency, from_coil_images
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.pipeline.watcher import withdrawn
from mrirecon.training.trainable import Example, Trainable


@dataclass(frozen=True)
class OwnMethod:
    """A lab's method. `own` has `reconstruct(measured, progress)`, and may have `needs_maps` and `tunable`.

    With `needs_series`, it gets all frames of a slice at once, as a `Series`.
    """

    own: Any
    keep_measured: bool = False
    arguments: Mapping[str, Any] | None = None  # that it was made with, if they are known

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any], keep_measured: bool) -> OwnMethod:
        """Build the lab's class. A class that has the setting `keep_measured` sees to it itself."""
        return cls(build(kind, settings), keep_measured and "keep_measured" not in settings, settings)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes its own instance if it can, since this one may hold what cannot be sent."""
        if self.arguments is None:
            return OwnMethod, (self.own, self.keep_measured)
        return OwnMethod.of, (type(self.own), self.arguments, self.keep_measured)

    @property
    def needs(self) -> Needs:
        tunable = getattr(self.own, "tunable", ())
        weights = (tunable,) if isinstance(tunable, str) else tuple(tunable)
        for key in (key for key in weights if not isinstance(getattr(self.own, key, None), int | float)):
            raise ConfigError(f"{name_of(self.own)}.tunable names {key}, which is not one of its numbers.")
        series = bool(getattr(self.own, "needs_series", False))
        return Needs(maps=getattr(self.own, "needs_maps", True), weights=weights, series=series, single=not series)

    def scaled(self, factor: float) -> OwnMethod:
        changes = {key: factor * getattr(self.own, key) for key in self.needs.weights}
        if self.arguments is not None and changes.keys() <= self.arguments.keys():
            return replace(self, own=build(type(self.own), {**self.arguments, **changes}))
        if dataclasses.is_dataclass(self.own) and not isinstance(self.own, type):
            with their_code(name_of(self.own)):
                return replace(self, own=replace(self.own, **changes))
        own = copy.copy(self.own)
        vars(own).update(changes)
        return replace(self, own=own)

    def reconstruct(self, measured: Measurement | Series, progress: Progress) -> Reconstruction:
        def report(done: int, total: int, loss: Any = None, image: Any = None) -> None:
            if image is not None:
                given = f"What {name_of(self.own)} gives to progress as image="
                offer(lambda: _result(_checked(image, measured, given, "be"), measured, self.keep_measured))
            progress(int(done), int(total), None if loss is None else float(torch.as_tensor(loss).detach()))
            if image is not None:
                offer(withdrawn)

        with their_code(name_of(self.own)), torch.enable_grad():
            found = self.own.reconstruct(_copy(measured), report)
        if isinstance(found, FittedField):
            return self._of_field(found, measured)
        return _result(_checked(found, measured, f"{name_of(self.own)}.reconstruct"), measured, self.keep_measured)

    def _of_field(self, field: FittedField, measured: Measurement | Series) -> Reconstruction:
        image = _checked(field.render(), measured, f"The field that {name_of(self.own)} returns", "be")
        network, found = field._network, _result(image, measured, self.keep_measured)
        return replace(
            found, field=network if field._scale == 1 else None, details={"parameters": parameter_count(network)}
        )


@dataclass(frozen=True)
class OwnNetwork(Trainable):
    """A lab's network: a torch module whose `forward` takes a measurement. It may have `needs_maps` and `loss`."""

    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)

    kind: type
    arguments: Mapping[str, Any]
    keep_measured: bool = False

    @classmethod
    def of(cls, kind: type, settings: Mapping[str, Any], keep_measured: bool) -> OwnNetwork:
        return cls(kind, settings, keep_measured)

    @property
    def needs(self) -> Needs:
        return Needs(maps=getattr(self.kind, "needs_maps", True))

    def settings(self) -> dict[str, Any]:
        return plain(dict(self.arguments))

    def fixed_coils(self) -> bool:
        return "coils" in inspect.signature(self.kind).parameters

    def network(self, coils: int) -> nn.Module:
        network = build(self.kind, {**self.arguments, **({"coils": coils} if self.fixed_coils() else {})})
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise ConfigError(
                f"{name_of(network)} has no parameters to train. Give it reconstruct() in place of forward()."
            )
        return network

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        return torch.stack([self._loss(network, example) for example in batch]).mean()

    def part_size(self, wanted: int | None, device: torch.device) -> int:
        """The examples at once: a lab's network takes one measurement at a time."""
        return 1

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        return _result(self._apply(network, measured), measured, self.keep_measured)

    def _apply(self, network: nn.Module, measured: Measurement) -> Tensor:
        with their_code(name_of(network)):
            found = network(_copy(measured))
        return _checked(found, measured, f"{name_of(network)}.forward")

    def _loss(self, network: nn.Module, example: Example) -> Tensor:
        found, name = self._apply(network, example.measured), name_of(network)
        if found.shape == example.coil_images.shape:
            wanted = example.coil_images if found.is_complex() else example.coil_images.abs()
        elif found.is_complex() and (example.measured.maps is not None or example.measured.coils == 1):
            wanted = example.image
        else:
            found, wanted = found.abs() if found.is_complex() else found, root_sum_of_squares(example.coil_images)
        own: Any = getattr(network, "loss", None)
        with their_code(name):
            value = (found - wanted).abs().mean() if own is None else own(found, wanted)
        if not isinstance(value, Tensor) or value.ndim or value.is_complex():
            raise ReconstructionError(f"{name}.loss must return one real number, as a tensor.")
        if torch.is_grad_enabled() and not value.requires_grad:
            raise ReconstructionError(f"The loss of {name} does not depend on its parameters. Look for a detach().")
        return value


def _copy(measured: Measurement | Series) -> Measurement | Series:
    """So that nothing which is done to it in place reaches another fit, or the stored result."""
    if isinstance(measured, Measurement):
        return map_tensors(measured, Tensor.clone)
    once = cache(Tensor.clone)  # the frames share their maps
    return measured.mapped(lambda frame: map_tensors(frame, once))


def _checked(found: Any, measured: Measurement | Series, function: str, verb: str = "return") -> Tensor:
    shapes = measured.shape, (measured.coils, *measured.shape)
    if not isinstance(found, Tensor | np.ndarray) or tuple(found.shape) not in shapes:
        given = f"the shape {tuple(found.shape)}" if isinstance(found, Tensor | np.ndarray) else type(found).__name__
        raise ReconstructionError(
            f"{function} must {verb} an image of shape {shapes[0]} or coil images of shape {shapes[1]}, not {given}."
        )
    image = found if isinstance(found, Tensor) else torch.from_numpy(found.copy())
    return image.to(measured.device, torch.complex64 if image.is_complex() else torch.float32).resolve_conj()


def _result(found: Tensor, measured: Measurement | Series, keep_measured: bool) -> Reconstruction:
    """A real image is taken for a magnitude, and gets the zero-filled phase."""
    if isinstance(measured, Series):
        frames = zip(found.unbind(-3), measured, strict=True)
        return as_series((_result(image, frame, keep_measured) for image, frame in frames), len(measured))
    found, data = found.detach(), DataTerm(measured)
    if found.shape != measured.shape:
        coil_images = found if found.is_complex() else found * _phase(data.zero_filled_coils)
        return from_coil_images(data.keep_measured(coil_images) if keep_measured else coil_images)
    if measured.maps is None and measured.coils > 1:
        if keep_measured and measured.mask is not None:
            raise ConfigError(
                "method.keep_measured=true needs coil maps or coil images. Return those, or set it false."
            )
        return Reconstruction(found + 0j)
    return data_consistency(data, found if found.is_complex() else found * _phase(data.zero_filled), keep_measured)


def _phase(image: Tensor) -> Tensor:
    return torch.exp(1j * image.angle())
