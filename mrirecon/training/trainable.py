"""The interface of a trainable method: what the training loop asks of it, and what it hands to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mrirecon.core.devices import upload
from mrirecon.core.grouping import grouped
from mrirecon.core.scan import Measurement, Reconstruction, Scan, map_tensors
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares

_STACKED = 4  # examples at once on a GPU; at fastMRI's size, the published networks keep 1 to 3 GB for each


@dataclass(frozen=True)
class Example:
    """A training example: a normalised measurement and its ground truth.

    Attributes:
        zero_filled: the measurement's coil images without reconstruction.
        coil_images: the full scan, in the same scale.
        seed: for whatever the loss draws at random.
        place: if it is a part of an image, for each axis the index at which it starts and the size of the whole.
    """

    measured: Measurement
    zero_filled: Tensor
    coil_images: Tensor
    seed: int
    place: tuple[tuple[int, int], ...] | None = None

    @property
    def image(self) -> Tensor:
        """The full scan, combined with the measurement's maps."""
        maps = self.measured.maps
        return self.coil_images[0] if maps is None else (maps.conj() * self.coil_images).sum(0)

    @property
    def coordinates(self) -> list[Tensor]:
        """Where its pixels lie along each axis, which runs from -1 to 1 over the whole image."""
        shape, device = self.measured.shape, self.measured.device
        return [
            torch.linspace(-1, 1, whole, device=device)[start : start + size]
            for (start, whole), size in zip(self.place or [(0, size) for size in shape], shape, strict=True)
        ]

    def to(self, device: torch.device) -> Example:
        return self.mapped(lambda tensor: upload(tensor, device))

    @property
    def tensors(self) -> list[Tensor]:
        parts = (*vars(self.measured).values(), self.zero_filled, self.coil_images)
        return [part for part in parts if isinstance(part, Tensor)]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Example:
        measured = map_tensors(self.measured, change)
        return Example(measured, change(self.zero_filled), change(self.coil_images), self.seed, self.place)


def alike(batch: Sequence[Example], key: Callable[[Example], Hashable] | None = None) -> list[list[Example]]:
    """The examples in groups that can be stacked: those of one shape, and with one `key`."""
    return grouped(batch, lambda example: (example.measured.shape, key and key(example)))


class Trainable(ABC):
    """A method whose network is trained on a data set. Subclasses are frozen dataclasses of their settings."""

    on_full_scans: ClassVar[bool] = False  # it learns from images, so examples are not undersampled
    without_truth: ClassVar[bool] = False  # it improves given weights, on the measured samples alone
    free_settings: ClassVar[tuple[str, ...]] = ()  # those that may differ between training and use
    stored_settings: ClassVar[tuple[str, ...]] = ()  # those that a checkpoint decides

    @abstractmethod
    def network(self, coils: int) -> nn.Module: ...

    @abstractmethod
    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        """The training loss, as the mean over `batch`."""

    @abstractmethod
    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction: ...

    def stored_network(self, stored: dict[str, Any]) -> nn.Module:
        """The network that this checkpoint's weights go into."""
        return self.network(stored["coils"])

    def start(self) -> Path | None:
        """The checkpoint that training starts from, if any."""
        return None

    def settings(self) -> dict[str, Any]:
        """The settings that a checkpoint is compared with."""
        return dict(vars(self))

    def validation_error(self, network: nn.Module, example: Example) -> float:
        """The validation error, which the best weights have least of. By default the NMSE of the magnitude."""
        found, kept = self.predict(network, example.measured), example.measured.crop or example.measured.shape
        magnitude = found.image.abs() if found.coil_images is None else root_sum_of_squares(found.coil_images)
        reference = crop_like_fastmri(root_sum_of_squares(example.coil_images), kept)
        return float((crop_like_fastmri(magnitude, kept) - reference).square().sum() / reference.square().sum())

    def part_size(self, wanted: int | None, device: torch.device) -> int | None:
        """How many examples `loss` gets at once if `training.batch_part` is `wanted`. None is all of a batch."""
        return wanted or (1 if device.type == "cpu" else _STACKED)

    def fixed_coils(self) -> bool:
        """Whether the network serves only the coil count that it was built for."""
        return False

    def projection(self, network: nn.Module) -> Callable[[], None]:
        """The projection that puts the parameters back within their constraints after a step."""
        return lambda: None


class Simulating(Trainable):
    """A method that makes its examples itself, from the scans as they were acquired."""

    without_full_scans: ClassVar[str]  # the advice for a scan that is not one

    @abstractmethod
    def example(self, scan: Scan, seed: int) -> Example | None:
        """A training example from a scan, or None to pass over it."""
