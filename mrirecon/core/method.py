"""What a method is: a frozen dataclass of its settings, with `needs` and `reconstruct`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.fields import Field
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.solvers import iterate, least_squares_near


@dataclass(frozen=True)
class Needs:
    """What a method asks of a measurement, and what it offers.

    Attributes:
        maps: whether it wants coil maps.
        layered: whether it can use a second set of them, where the object folds over.
        comb: whether it needs every R-th line, whole.
        field: whether it returns a coordinate network.
        weights: the settings that `holdout=tune` scales together.
        unweighted: whether those are 0 in the method as published, so that there may be nothing to tune.
    """

    sampling: Literal["any", "radial", "cartesian"] = "any"
    maps: bool = True
    layered: bool = False
    several_coils: bool = False
    volumes: bool = True
    comb: bool = False
    field: bool = False
    weights: tuple[str, ...] = ()
    unweighted: bool = False

    def check(self, name: str, measured: Measurement) -> None:
        if self.sampling == "radial" and measured.trajectory is None:
            raise ConfigError(
                f"method={name} needs radial spokes, and these samples are Cartesian. Use sampling=golden on a fully "
                "sampled scan, or a method such as auto."
            )
        if self.sampling == "cartesian" and measured.mask is None:
            raise ConfigError(
                f"method={name} needs Cartesian lines, and these samples are radial. Use sampling=equispaced on a "
                "Cartesian scan, or a method such as auto."
            )
        if self.several_coils and measured.coils < 2:
            raise ConfigError(
                f"method={name} needs several coils, and gets one. See dataset.coils and coils.compress; "
                "for one coil use a method such as auto."
            )
        if not self.volumes and len(measured.shape) != 2:
            raise ConfigError(f"method={name} works on 2D slices, and this scan is 3D. Use a method such as auto.")


class Method(Protocol):
    @property
    def needs(self) -> Needs: ...

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        """`measured` is normalised, and has maps if `needs.maps` is set and it has several coils."""
        ...


def solve(estimates: Iterator[Tensor], iterations: int, progress: Progress) -> Tensor:
    """Run a solver and report its steps."""
    for done in range(1, iterations + 1):
        image = next(estimates)
        progress(done, iterations, None)
    return image


def first_estimate(data: DataTerm, iterations: int) -> Tensor:
    """Where a trained network starts: the zero-filled image, improved by some iterations of lightly damped SENSE."""
    return iterate(least_squares_near(data, None, 0.005), iterations) if iterations else data.zero_filled


def finish(data: DataTerm, image: Tensor, keep_measured: bool, field: Field | None = None) -> Reconstruction:
    """The result for `image`, with the measured Cartesian samples put back in every coil if that is wanted."""
    image, maps = image.detach(), data.measured.maps
    coil_images = data.operator.expand(image)
    if keep_measured and data.measured.mask is not None:
        coil_images = data.keep_measured(coil_images)
        image = data.operator.combine(coil_images)
    if data.measured.second_maps is not None:  # both layers, with the phase of the first
        image = torch.polar(root_sum_of_squares(image), image[0].angle())
    return Reconstruction(image, maps, coil_images, field)


def from_coil_images(coil_images: Tensor) -> Reconstruction:
    """The result of a method that has no maps."""
    return Reconstruction(combine_without_maps(coil_images), coil_images=coil_images)
