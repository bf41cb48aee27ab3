"""One measurement through one method: check, normalise, calibrate, reconstruct, combine the coils and crop."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.method import Method
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Sampled
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.networks.fields import Field
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.preparation import prepare
from mrirecon.reconstruction.ensemble import with_ensemble
from mrirecon.reconstruction.validation import Validated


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
    """

    magnitude: Tensor
    image: Tensor
    zero_filled: Tensor
    reference: Tensor | None = None
    maps: Tensor | None = None
    field: FittedField | None = None
    details: dict[str, float | str] = dataclasses.field(default_factory=dict)
    spread: Tensor | None = None


@dataclass(frozen=True)
class Reconstructor:
    """A method with everything around it that is the same for all methods.

    `combine` is how coil images become a magnitude, for the result and the reference alike: `rss` is their root sum of
    squares, and `sense` their projection on the calibrated maps.
    """

    name: str
    method: Method
    coils: CoilSettings
    combine: Literal["rss", "sense"]
    device: torch.device
    seed: int
    holdout: Literal["none", "score", "tune"] = "none"

    def __call__(self, sampled: Sampled, progress: Progress = silent) -> Result:
        measured = sampled.measured
        needs = self.method.needs
        needs.check(self.name, measured)
        kept = measured.crop or measured.shape
        if not measured.kspace.any():  # an empty slice at the end of a stack of images
            blank = torch.zeros(kept)
            return Result(blank, blank + 0j, blank, sampled.reference)
        prepared = prepare(measured, self.coils, needs.maps or self.combine == "sense", self.device, needs.layered)
        needs.check(self.name, prepared.measured)  # compression may have left too few coils
        method = with_ensemble(self.method)
        if self.holdout != "none":
            method = Validated(self.name, method, self.holdout == "tune", self.seed)
        with seeded("method", self.seed), torch.no_grad():
            found = method.reconstruct(prepared.measured, progress)
        sets = [prepared.measured.maps, prepared.measured.second_maps] if self.combine == "sense" else []
        common_maps = [maps for maps in sets if maps is not None]

        def restore(array: Tensor, scale: float = prepared.scale) -> Tensor:
            return (crop_like_fastmri(array, kept) * scale).cpu()

        def magnitude(coil_images: Tensor) -> Tensor:
            layers = [(maps.conj() * coil_images).sum(0) for maps in common_maps]
            return restore(root_sum_of_squares(torch.stack(layers) if layers else coil_images))

        coil_images = found.of_coils()
        if not coil_images.isfinite().all():
            raise ReconstructionError(f"method={self.name} diverged on this scan. Lower its learning rate or weights.")
        reference = sampled.reference
        if self.combine == "sense" and reference is not None and sampled.coil_images is not None:
            reference = magnitude(prepared.alike(sampled.coil_images))
        turn = 1 if found.maps is None else torch.exp(1j * found.maps[0].angle())
        field = found.field.for_keeping() if isinstance(found.field, Field) else None
        return Result(
            magnitude=magnitude(coil_images),
            image=restore(found.image * turn),
            zero_filled=magnitude(prepared.zero_filled),
            reference=reference,
            maps=None if found.maps is None else restore(found.maps / turn, 1),
            field=None if field is None else FittedField(field, prepared.scale, kept),
            details=found.details,
            spread=None if found.spread is None else restore(found.spread),
        )
