"""Calibrating and solving one problem: normalise, find coil maps, run the method, combine the coils and crop."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.findings import as_details
from mrirecon.core.method import Method
from mrirecon.core.scan import Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.settings import CoilSettings
from mrirecon.corrections.air import AIR, is_air
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.networks.fields import Field
from mrirecon.physics.coils.calibration import mix_coils
from mrirecon.physics.coils.maps import combine_without_maps, leading_phase
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import Prepared, prepare
from mrirecon.pipeline.combination import Finish
from mrirecon.pipeline.correcting import Problem
from mrirecon.pipeline.ensemble import with_ensemble
from mrirecon.pipeline.holdout import Validated
from mrirecon.pipeline.own_methods import OwnMethod
from mrirecon.pipeline.pretrained import GivenPrior, Trained
from mrirecon.pipeline.result import Details, Result
from mrirecon.pipeline.watcher import Watcher

log = logging.getLogger(__name__)

_BLOWN_UP = 10  # the mean of an image whose zero-filled brightness is 1


@dataclass(frozen=True)
class Solver:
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

    def leaders(self, count: int, *, of_planes: bool) -> Sequence[int]:
        """Of so many adjacent scans, those that need no hints."""
        if self.holdout == "none" and isinstance(self.method, GivenPrior):
            return self.method.method.leaders(count, of_planes=of_planes)
        return range(count)

    def hints(self, neighbours: Sequence[Details]) -> tuple[object, ...]:
        """For a scan between those with these details. There are none unless each of them gives one."""
        assert isinstance(self.method, GivenPrior)
        hints = tuple(map(self.method.method.hint, neighbours))
        return () if None in hints else hints

    def __call__(self, problem: Problem, watcher: Watcher, hints: Sequence[object] = ()) -> Result:
        result, findings = self._solved(problem, watcher, hints), problem.sampled.measured.origin.findings
        return replace(result, details=as_details(findings) | result.details)

    def calibrated(self, problem: Problem) -> Prepared:
        needs = replace(self.method.needs, maps=self.method.needs.maps or self.combine == "sense")
        # A trained network, or a lab's own method, may count on the coils as they are. So does a projected reference.
        keeps_coils = isinstance(self.method, Trained | OwnMethod) or self.combine == "sense"
        coils = replace(self.coils, drop_empty=False) if keeps_coils else self.coils
        measured = problem.sampled.measured
        return prepare(measured, coils, needs, device=self.device, least_brightness=problem.least_brightness)

    def _solved(self, problem: Problem, watcher: Watcher, hints: Sequence[object]) -> Result:
        sampled, measured, method = problem.sampled, problem.sampled.measured, self.method
        method.needs.check(self.name, measured)
        kept = measured.crop or measured.shape
        if not measured.kspace.any():  # an empty slice at the end of a stack of images
            blank = torch.zeros(kept)
            return Result(blank, blank + 0j, blank, sampled.reference)
        if is_air(measured):
            image = crop_like_fastmri(combine_without_maps(DataTerm(measured).zero_filled_coils), kept)
            return Result(image.abs(), image, image.abs(), sampled.reference, details={AIR: 1})
        prepared = self.calibrated(problem)
        method.needs.check(self.name, prepared.measured)  # compression may have left too few coils
        method = with_ensemble(replace(method, hints=hints) if isinstance(method, GivenPrior) else method)
        if self.holdout != "none":
            method = Validated(self.name, method, self.holdout == "tune", self.seed, watcher.progress)
        finish = Finish(prepared, sampled, kept, problem.missing_side, projects=self.combine == "sense")
        with seeded("method", self.seed), torch.no_grad(), watcher.watching(finish):
            found = method.reconstruct(prepared.measured, watcher)
        if not math.isfinite(brightness := float(root_sum_of_squares(found.of_coils()).mean())):
            raise ReconstructionError(f"method={self.name} diverged on this scan. Lower its learning rate or weights.")
        if brightness > _BLOWN_UP:
            log.warning(f"method={self.name} gave an image far brighter than its samples, so it probably diverged.")
        return self._finished(finish.completed(found), finish)

    def _finished(self, found: Reconstruction, finish: Finish) -> Result:
        prepared, kept, restore = finish.prepared, finish.kept, finish.restored
        coil_images, maps, unmixing = found.of_coils(), found.maps, prepared.unmixing
        magnitude, shade = finish.magnitude(found)
        turn = torch.ones(
            ()
        )  # the phase becomes that of the first coil, whatever signs the virtual coils happen to have
        if maps is not None and unmixing is not None and (prepared.dropped is not None or len(unmixing) == len(maps)):
            maps = mix_coils(unmixing, maps)
            maps = maps / root_sum_of_squares(maps).clamp_min(1e-30)
        elif unmixing is not None and maps is None and len(coil_images) == unmixing.shape[1]:
            turn = torch.exp(1j * (combine_without_maps(mix_coils(unmixing, coil_images)) * found.image.conj()).angle())
        elif unmixing is not None and maps is not None:
            turn = leading_phase(unmixing[:, 0])
        turn = turn if maps is None else turn * torch.exp(1j * maps[0].angle())
        field = found.field.for_keeping() if isinstance(found.field, Field) else None
        spread, likely_error = (
            None if item is None else restore(item, shade) for item in (found.spread, found.likely_error)
        )
        return Result(
            magnitude=magnitude,
            image=restore(found.image * turn, shade),
            zero_filled=finish.combined(prepared.zero_filled, shade, prepared.dropped),
            reference=finish.reference,
            maps=None if maps is None else crop_like_fastmri(maps / turn, kept).cpu(),
            field=None if field is None else FittedField(field, prepared.scale * (shade.overall if shade else 1), kept),
            details=found.details | ({} if prepared.dropped is None else {"virtual_coils": prepared.measured.coils}),
            spread=spread,
            likely_error=likely_error,
        )
