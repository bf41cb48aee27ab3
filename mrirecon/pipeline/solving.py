"""Calibrating and solving one problem: normalise, find coil maps, run the method, combine the coils and crop."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Literal

import torch

from mrirecon.core.errors import ConfigError, ReconstructionError
from mrirecon.core.method import Method
from mrirecon.core.progress import silent
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.series import Series
from mrirecon.core.settings import CoilSettings, SeriesSettings
from mrirecon.corrections.air import AIR, is_air
from mrirecon.physics.coils.calibration import mix_coils
from mrirecon.physics.coils.maps import combine_without_maps, leading_phase
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import Prepared, prepare
from mrirecon.pipeline.combination import Finish, SeriesFinish
from mrirecon.pipeline.correcting import Problem
from mrirecon.pipeline.ensemble import with_ensemble
from mrirecon.pipeline.g_factor import g_factor_map
from mrirecon.pipeline.holdout import Validated
from mrirecon.pipeline.own_methods import OwnMethod
from mrirecon.pipeline.pretrained import GivenPrior, Trained
from mrirecon.pipeline.result import Details, Record, Result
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
    series: SeriesSettings = field(default_factory=SeriesSettings)
    replicas: int = 0

    @property
    def joint(self) -> bool:
        """Whether it solves a series as one problem."""
        return self.series.solve == "joint" and self.method.needs.series

    @property
    def expects_brightness(self) -> bool:
        return isinstance(self.method, Trained | GivenPrior) and not self.joint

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
        result = self._solved(problem, watcher, hints)
        return replace(result, details=problem.details | result.details)

    def record(self, problem: Problem, result: Result, seconds: float) -> Record:
        measured = problem.sampled.measured
        return Record(
            method=self.name,
            seconds=seconds,
            achieved_R=problem.acceleration,
            grid=problem.grid,
            cartesian=measured.mask is not None,
            scored=result.reference is not None,
            details=result.details,
            findings=list(map(str, measured.origin.findings)),
        )

    def finish(self, problem: Problem) -> Finish:
        """The problem, calibrated, with all that turns a method's estimate into its result."""
        measured = problem.sampled.measured
        self.method.needs.check(self.name, measured)
        prepared = self.calibrated(problem)
        self.method.needs.check(self.name, prepared.measured)  # compression may have left too few coils
        kept = measured.crop or measured.shape
        return Finish(prepared, problem.sampled, kept, problem.missing_side, projects=self.combine == "sense")

    def calibrated(self, problem: Problem, averaged: bool = False) -> Prepared:
        if problem.shared is not None:  # weights that were trained on single scans expect each to be equally bright
            return problem.shared.for_frame(problem.sampled.measured, own_brightness=self.expects_brightness)
        needs = replace(self.method.needs, maps=self.method.needs.maps or self.combine == "sense")
        # A trained network, or a lab's own method, may count on the coils as they are. So does a projected reference.
        keeps_coils = isinstance(self.method, Trained | OwnMethod) or self.combine == "sense"
        coils = replace(self.coils, drop_empty=False) if keeps_coils else self.coils
        measured = problem.sampled.measured
        return prepare(
            measured, coils, needs, device=self.device, least_brightness=problem.least_brightness, averaged=averaged
        )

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
        if not method.needs.single:
            raise ConfigError(
                f"method={self.name} needs a series: 2D frames or echoes of one slice, with series.solve=joint. "
                "Try dataset=demo_cine, or dataset.spokes_per_frame for a continuous scan; or use method=auto."
            )
        finish = self.finish(problem)
        return self.finished(self.run(finish.prepared.measured, finish, watcher, hints), finish)

    def run(
        self,
        measured: Measurement | Series,
        finish: Finish | SeriesFinish,
        watcher: Watcher,
        hints: Sequence[object] = (),
    ) -> Reconstruction:
        """Run the method on calibrated samples."""
        method = with_ensemble(
            replace(self.method, hints=hints) if isinstance(self.method, GivenPrior) else self.method
        )
        if self.holdout != "none":
            method = Validated(self.name, method, self.holdout == "tune", self.seed, watcher.progress)
        with seeded("method", self.seed), torch.no_grad(), watcher.watching(finish):
            found = method.reconstruct(measured, watcher)
        frames = map(found.frame, range(len(measured))) if isinstance(measured, Series) else [found]
        if not math.isfinite(brightness := fmean(float(root_sum_of_squares(x.of_coils()).mean()) for x in frames)):
            raise ReconstructionError(f"method={self.name} diverged on this scan. Lower its learning rate or weights.")
        if brightness > _BLOWN_UP:
            log.warning(f"method={self.name} gave an image far brighter than its samples, so it probably diverged.")
        if not self.replicas:
            return found

        def again(replica: Measurement | Series) -> Reconstruction:
            with seeded("method", self.seed), torch.no_grad():
                return method.reconstruct(replica, silent)

        with watcher.paused():
            return replace(found, g_factor=g_factor_map(again, measured, self.replicas, self.seed, watcher.progress))

    def finished(self, found: Reconstruction, finish: Finish) -> Result:
        found, prepared, kept, restore = finish.completed(found), finish.prepared, finish.kept, finish.restored
        coil_images, maps, unmixing = found.of_coils(), found.maps, prepared.unmixing
        magnitude, shade = finish.magnitude(found)
        # The phase becomes that of the first coil, whatever signs the virtual coils happen to have.
        turn = torch.ones(())
        if maps is not None and unmixing is not None and (prepared.dropped is not None or len(unmixing) == len(maps)):
            maps = mix_coils(unmixing, maps)
            maps = maps / root_sum_of_squares(maps).clamp_min(1e-30)
        elif unmixing is not None and maps is None and len(coil_images) == unmixing.shape[1]:
            turn = torch.exp(1j * (combine_without_maps(mix_coils(unmixing, coil_images)) * found.image.conj()).angle())
        elif unmixing is not None and maps is not None:
            turn = leading_phase(unmixing[:, 0])
        turn = turn if maps is None else turn * torch.exp(1j * maps[0].angle())
        spread, likely_error = (
            None if item is None else restore(item, shade) for item in (found.spread, found.likely_error)
        )
        return Result(
            magnitude=magnitude,
            image=restore(found.image * turn, shade),
            zero_filled=finish.combined(prepared.zero_filled, shade, prepared.dropped),
            reference=finish.reference,
            maps=None if maps is None else crop_like_fastmri(maps / turn, kept).cpu(),
            field=finish.field(found),
            details=found.details | ({} if prepared.dropped is None else {"virtual_coils": prepared.measured.coils}),
            spread=spread,
            likely_error=likely_error,
            g_factor=None if found.g_factor is None else crop_like_fastmri(found.g_factor, kept).cpu(),
        )
