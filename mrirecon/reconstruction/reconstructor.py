"""One measurement through one method: check, normalise, calibrate, reconstruct, combine the coils and crop."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.method import Method
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Reconstruction, Sampled
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings, CorrectionSettings
from mrirecon.corrections.findings import as_details
from mrirecon.corrections.partial_fourier import MissingSide
from mrirecon.corrections.planes import is_air
from mrirecon.corrections.stage import Corrected, Stage
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.networks.fields import Field
from mrirecon.physics.coils.calibration import mix_coils
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.coils.prewhitening import Shading
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import Prepared, prepare
from mrirecon.reconstruction.ensemble import with_ensemble
from mrirecon.reconstruction.holdout import Validated
from mrirecon.reconstruction.own_methods import OwnMethod
from mrirecon.reconstruction.priors import GivenPrior
from mrirecon.reconstruction.trained import Trained

_FLAGS = ("air", "followed_neighbours")


@dataclass(frozen=True)
class Result:
    """A reconstruction on the CPU, cropped, in the input's own scale.

    Attributes:
        magnitude: the image that is stored and scored, `([z,] y, x)`.
        image: the complex image. With maps, its phase is that of the first coil.
        zero_filled: the magnitude without reconstruction.
        reference: the full scan's magnitude with the same coil combination, if there is one.
        maps: the coil maps `(coil, [z,] y, x)`, if any were used.
        field: the fitted coordinate network, for methods that have one.
        details: values that the method chose for this scan.
        spread: with `ensemble` above 1, the standard deviation of the magnitude between the fits.
        likely_error: with `error_map`, the expected error of the magnitude.
    """

    magnitude: Tensor
    image: Tensor
    zero_filled: Tensor
    reference: Tensor | None = None
    maps: Tensor | None = None
    field: FittedField | None = None
    details: dict[str, float | str] = dataclasses.field(default_factory=dict)
    spread: Tensor | None = None
    likely_error: Tensor | None = None


@dataclass(frozen=True)
class Reconstructor:
    """A method with everything around it that is the same for all methods.

    `combine` is how coil images become a magnitude, for the result and the reference alike: `rss` is their root sum of
    squares, and `sense` their projection on the calibrated maps. `brightness` is that of the volume around a plane.
    """

    name: str
    method: Method
    coils: CoilSettings
    combine: Literal["rss", "sense"]
    device: torch.device
    seed: int
    holdout: Literal["none", "score", "tune"] = "none"
    brightness: float | None = None

    @property
    def learns_from_neighbours(self) -> bool:
        return self.holdout == "none" and isinstance(self.method, GivenPrior) and self.method.trusts_neighbours

    def after(self, neighbours: Sequence[Mapping[str, Any]]) -> Reconstructor:
        """For a scan between others, whose `details` these are."""
        return dataclasses.replace(self, method=self.method.after(neighbours)) if neighbours else self  # type: ignore[attr-defined]

    def stage(self, settings: CorrectionSettings) -> Stage:
        return Stage(
            settings, self.method.needs.equispaced, self.name != "zero_filled", of_plane=self.brightness is not None
        )

    def of_corrected(self, corrected: Corrected, progress: Progress = silent) -> Result:
        if corrected.stack is None:
            result = self(corrected.sampled, progress, corrected.missing_side)
        else:
            measured = corrected.sampled.measured
            planes, count = corrected.stack.planes(corrected.sampled), (measured.crop or measured.shape)[0]
            result = _stacked([self(plane, _part_of(progress, done, count)) for done, plane in enumerate(planes)])
        return dataclasses.replace(result, details=as_details(corrected.findings) | result.details)

    def __call__(self, sampled: Sampled, progress: Progress = silent, missing: MissingSide | None = None) -> Result:
        measured = sampled.measured
        needs = self.method.needs
        needs.check(self.name, measured)
        kept = measured.crop or measured.shape
        if not measured.kspace.any():  # an empty slice at the end of a stack of images
            blank = torch.zeros(kept)
            return Result(blank, blank + 0j, blank, sampled.reference)
        if self.brightness is not None and is_air(measured):
            image = crop_like_fastmri(combine_without_maps(DataTerm(measured).zero_filled_coils), kept)
            return Result(image.abs(), image, image.abs(), sampled.reference, details={"air": 1})
        # A trained network, or a lab's own method, may count on the coils as they are. So does a projected reference.
        drops = self.coils.drop_empty and needs.maps and not isinstance(self.method, Trained | OwnMethod)
        drops = drops and self.combine == "rss"
        with_maps = needs.maps or self.combine == "sense"
        prepared = prepare(
            measured, self.coils, with_maps, self.device, needs.soft_sense, False, drops, self.brightness
        )
        needs.check(self.name, prepared.measured)  # compression may have left too few coils
        method = with_ensemble(self.method)
        if self.holdout != "none":
            method = Validated(self.name, method, self.holdout == "tune", self.seed)
        with seeded("method", self.seed), torch.no_grad():
            found = method.reconstruct(prepared.measured, progress)
        if not found.of_coils().isfinite().all():
            raise ReconstructionError(f"method={self.name} diverged on this scan. Lower its learning rate or weights.")
        return self._finished(found if missing is None else _completed(found, missing), prepared, sampled, kept)

    def _finished(self, found: Reconstruction, prepared: Prepared, sampled: Sampled, kept: tuple[int, ...]) -> Result:
        sets = [prepared.measured.maps, prepared.measured.second_maps] if self.combine == "sense" else []
        common_maps, coil_images = [maps for maps in sets if maps is not None], found.of_coils()
        unmixing = prepared.unmixing

        def shading(coil_images: Tensor, unmixing: Tensor | None = unmixing) -> Shading | None:
            return None if prepared.whitening is None or unmixing is None else Shading.of(coil_images, unmixing)

        def restore(array: Tensor, shade: Shading | None) -> Tensor:
            shaded = array if shade is None else array * shade.everywhere
            return (crop_like_fastmri(shaded, kept) * prepared.scale).cpu()

        def magnitude(coil_images: Tensor, shade: Shading | None, more: Tensor | None = None) -> Tensor:
            layers = [(maps.conj() * coil_images).sum(0) for maps in common_maps]
            combined = root_sum_of_squares(torch.stack(layers) if layers else coil_images)
            return restore(combined if more is None or layers else (combined.square() + more).sqrt(), shade)

        reference, shade, maps = sampled.reference, shading(coil_images), found.maps
        if (self.combine == "sense" or shade) and reference is not None and sampled.coil_images is not None:
            every = prepared if prepared.dropped is None else dataclasses.replace(prepared, mixing=prepared.whitening)
            full = every.alike(sampled.coil_images)
            reference = magnitude(full, shading(full, every.unmixing))
        if maps is not None and unmixing is not None and (prepared.dropped is not None or len(unmixing) == len(maps)):
            maps = mix_coils(unmixing, maps)
            maps = maps / root_sum_of_squares(maps).clamp_min(1e-30)
        # A method that puts the measured samples back gets those of the dropped coils too.
        dropped = prepared.dropped if prepared.dropped is not None and _keeps_measured(coil_images, prepared) else None
        turn = 1 if maps is None else torch.exp(1j * maps[0].angle())
        field = found.field.for_keeping() if isinstance(found.field, Field) else None
        spread, likely_error = (
            None if item is None else restore(item, shade) for item in (found.spread, found.likely_error)
        )
        return Result(
            magnitude=magnitude(coil_images, shade, dropped),
            image=restore(found.image * turn, shade),
            zero_filled=magnitude(prepared.zero_filled, shade, prepared.dropped),
            reference=reference,
            maps=None if maps is None else crop_like_fastmri(maps / turn, kept).cpu(),
            field=None if field is None else FittedField(field, prepared.scale * (shade.overall if shade else 1), kept),
            details=found.details | ({} if prepared.dropped is None else {"virtual_coils": prepared.measured.coils}),
            spread=spread,
            likely_error=likely_error,
        )


def _keeps_measured(coil_images: Tensor, prepared: Prepared) -> bool:
    measured = prepared.measured
    if measured.mask is None:
        return False
    last = dataclasses.replace(measured, kspace=measured.kspace[-1:], maps=None, second_maps=None)
    return bool(DataTerm(last).residual(coil_images[-1:]).norm() < 0.01 * last.kspace.norm())


def _completed(found: Reconstruction, missing: MissingSide) -> Reconstruction:
    before = found.of_coils()
    after, trust = missing.recovered(before)
    image = (
        combine_without_maps(after)
        if found.maps is None
        else found.image + (found.maps.conj() * (after - before)).sum(0)
    )
    return dataclasses.replace(found, image=image, coil_images=after, details=found.details | {"recovered_gain": trust})


def _part_of(progress: Progress, part: int, parts: int) -> Progress:
    return lambda done, total, loss: progress(part * total + done, parts * total, loss)


def _stacked(planes: list[Result]) -> Result:
    """The planes' numbers are averaged, and their fields are not kept."""

    def stack(name: str) -> Any:
        parts = [getattr(plane, name) for plane in planes]
        if name in ("spread", "likely_error") and any(part is not None for part in parts):  # empty planes have none
            parts = [torch.zeros_like(planes[0].magnitude) if part is None else part for part in parts]
        return None if any(part is None for part in parts) else torch.stack(parts, -3)

    names = ("magnitude", "image", "zero_filled", "reference", "maps", "spread", "likely_error")
    return Result(**{name: stack(name) for name in names}, details=mean_details([plane.details for plane in planes]))


def mean_details(planes: Sequence[Mapping[str, Any]]) -> dict[str, float | str]:
    """Of the numbers, in the planes that have them; a flag becomes a share. Words are the middle plane's if it can."""
    details = {name: value for plane in (*planes, planes[len(planes) // 2]) for name, value in plane.items()}
    for name in details:
        if numbers := [item for plane in planes if isinstance(item := plane.get(name), int | float)]:
            details[name] = sum(numbers) / len(planes if name in _FLAGS else numbers)
    return details
