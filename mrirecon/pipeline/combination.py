"""Coil combination, intensity correction, crop and scale: from a method's coil images to the magnitude that counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mrirecon.core.scan import Reconstruction, Sampled
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.networks.fields import Field
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.coils.prewhitening import Shading
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import Prepared


@dataclass(frozen=True)
class Finish:
    """The finish of one scan, alike for its result, its estimates along the way and its reference.

    Attributes:
        kept: the shape after the crop.
        missing_side: what partial Fourier left out.
        projects: whether coil images are projected on the calibrated maps, in place of a root sum of squares.
    """

    prepared: Prepared
    sampled: Sampled
    kept: tuple[int, ...]
    missing_side: MissingSide | None
    projects: bool

    @cached_property
    def reference(self) -> Tensor | None:
        prepared, sampled = self.prepared, self.sampled
        as_it_is = not self.projects and prepared.whitening is None
        if as_it_is or sampled.reference is None or sampled.coil_images is None:
            return sampled.reference
        every = prepared if prepared.dropped is None else replace(prepared, mixing=prepared.whitening)
        full = every.alike(sampled.coil_images)
        return self.combined(full, _shading(full, every))

    @property
    def scored(self) -> bool:
        return self.sampled.reference is not None

    @property
    def device(self) -> torch.device:
        return self.prepared.measured.device

    def lightened(self) -> Finish:
        """With its reference made, and no coil images or second copy of the samples: a series holds many of these."""
        prepared = replace(self.prepared, zero_filled=torch.zeros(0))
        return replace(self, prepared=prepared, sampled=Sampled(prepared.measured, self.reference))

    def shown(self, found: Reconstruction) -> Tensor:
        """The magnitude that an estimate would give."""
        return self.magnitude(self.completed(found))[0]

    def field(
        self, found: Reconstruction, times: tuple[float, ...] | None = None, frames: int = 0
    ) -> FittedField | None:
        """The coordinate network in the input's scale, if there is one. That of a series has so many `frames`."""
        if not isinstance(found.field, Field):
            return None
        shade = _shading((found.frame(0) if frames else found).of_coils(), self.prepared)
        scale, shape = self.prepared.scale * (shade.overall if shade else 1), (*[frames] * bool(frames), *self.kept)
        return FittedField(found.field.for_keeping(), scale, shape, times, is_series=bool(frames))

    def completed(self, found: Reconstruction) -> Reconstruction:
        if self.missing_side is None:
            return found
        before = found.of_coils()
        after, trust = self.missing_side.recovered(before)
        image = (
            combine_without_maps(after)
            if found.maps is None
            else found.image + (found.maps.conj() * (after - before)).sum(0)
        )
        return replace(found, image=image, coil_images=after, details=found.details | {"recovered_gain": trust})

    def magnitude(self, found: Reconstruction) -> tuple[Tensor, Shading | None]:
        """A method that puts the measured samples back gets those of the dropped coils too."""
        prepared, coil_images = self.prepared, found.of_coils()
        dropped = prepared.dropped if prepared.dropped is not None and _keeps_measured(coil_images, prepared) else None
        shade = _shading(coil_images, prepared)
        return self.combined(coil_images, shade, dropped), shade

    def combined(self, coil_images: Tensor, shade: Shading | None, more: Tensor | None = None) -> Tensor:
        sets = [self.prepared.measured.maps, self.prepared.measured.second_maps] if self.projects else []
        layers = [(maps.conj() * coil_images).sum(0) for maps in sets if maps is not None]
        combined = root_sum_of_squares(torch.stack(layers) if layers else coil_images)
        return self.restored(combined if more is None or layers else (combined.square() + more).sqrt(), shade)

    def restored(self, array: Tensor, shade: Shading | None) -> Tensor:
        shaded = array if shade is None else array * shade.everywhere
        return (crop_like_fastmri(shaded, self.kept) * self.prepared.scale).cpu()


@dataclass(frozen=True)
class SeriesFinish:
    """The finish of a series, frame by frame."""

    frames: Sequence[Finish]

    @cached_property
    def reference(self) -> Tensor | None:
        return torch.stack([item.reference for item in self.frames]) if self.scored else None  # type: ignore[misc]

    @property
    def scored(self) -> bool:
        return all(item.scored for item in self.frames)

    @property
    def device(self) -> torch.device:
        return self.frames[0].device

    def frame(self, number: int) -> Finish:
        """Whole again."""
        prepared = self.frames[number].prepared
        return replace(
            self.frames[number], prepared=replace(prepared, zero_filled=DataTerm(prepared.measured).zero_filled_coils)
        )

    def shown(self, found: Reconstruction) -> Tensor:
        return torch.stack([item.shown(found.frame(number)) for number, item in enumerate(self.frames)])


def _shading(coil_images: Tensor, prepared: Prepared) -> Shading | None:
    unmixing = None if prepared.whitening is None else prepared.unmixing
    return None if unmixing is None else Shading.of(coil_images, unmixing)


def _keeps_measured(coil_images: Tensor, prepared: Prepared) -> bool:
    measured = prepared.measured
    if measured.mask is None:
        return False
    last = replace(measured, kspace=measured.kspace[-1:], maps=None, second_maps=None)
    return bool(DataTerm(last).residual(coil_images[-1:]).norm() < 0.01 * last.kspace.norm())
