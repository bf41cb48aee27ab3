"""Reading: a source's scans with their origin, after the corrections that are decided once for a file.

Those change its grid, or need its other frames.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mrirecon.config.tree import Config, flatten
from mrirecon.core.errors import DataError
from mrirecon.core.findings import Finding
from mrirecon.core.origin import Origin
from mrirecon.core.scan import Measurement, Scan
from mrirecon.core.settings import CorrectionSettings
from mrirecon.corrections import centre
from mrirecon.corrections.fov_shift import shifted_axes
from mrirecon.corrections.spikes import despiked
from mrirecon.data.formats.guards import sizes
from mrirecon.data.formats.options import override
from mrirecon.data.layout import IN_TIME
from mrirecon.data.source import Source, SourceInfo
from mrirecon.physics.fourier import resize

_CARRIED = ("correct.", "combine")  # the settings that a scan takes along as its defaults
_WIDEST = 48  # of the merged centre
_MOST_TRIED = 8  # scans, in search of one that is not empty
_OTHER_CENTRING = {"both": "kspace", "kspace": "both", "image": "neither", "neither": "image"}


class Reader(Source):
    def __init__(self, source: Source, config: Config) -> None:
        self.source, self.info = source, source.info
        self.settings: CorrectionSettings = config.build("correct")
        self.defaults = {key: value for key, value in flatten(config.public()).items() if key.startswith(_CARRIED)}
        self._series_axis = self.info.full_layout.series_axis()
        self._merged: dict[tuple[int, ...], Tensor] = {}

    def read(self, index: int) -> Scan:
        return self.read_varied(index, None)

    def read_frame(self, index: int) -> Scan:
        """A scan whose series is calibrated as a whole, and which therefore borrows no calibration lines."""
        scan = self.source.read(index)
        return self._with_origin(replace(scan, acquired=self._centred(scan.acquired)), index, self._of_the_grid)

    def read_varied(self, index: int, seed: int | None) -> Scan:
        findings = self.findings
        scan = self.source.read(index) if seed is None else self.source.read_varied(index, seed)
        return self._with_origin(self._corrected(scan, index), index, findings)

    def _with_origin(self, scan: Scan, index: int, findings: tuple[Finding, ...]) -> Scan:
        layout = self.info.full_layout
        position = dict(zip(layout.axes, layout.places[index].tolist(), strict=True))
        time, echo_time = (None if item is None else float(item[index]) for item in (layout.times, layout.echo_times))
        origin = Origin(
            key=(self.info.name, index),
            defaults=self.defaults,
            position=position,
            frame=position.get(self._series_axis or ""),
            time=time,
            echo_time=echo_time,
            affine=None if layout.affines is None else layout.affines[index],
            readout_axis=scan.readout_axis,
            findings=findings,
        )
        comparable = not self.info.projected_reference or self.defaults["combine"] == "sense"
        return replace(
            scan, acquired=replace(scan.acquired, origin=origin), reference=scan.reference if comparable else None
        )

    def coils(self, index: int) -> int:
        return self.source.coils(index)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        text = "Its frames have no calibration lines of their own, so they share those of their merged k-space."
        return (*self._of_the_grid, *([Finding("shared_calibration", text)] if self._shares_calibration else []))

    @cached_property
    def _of_the_grid(self) -> tuple[Finding, ...]:
        found = []
        if any(offsets := self._centring[0]) and (shape := self._centring[1]):
            text = (
                f"k-space peaks {centre.described(offsets)} off its centre, as with partial Fourier or an asymmetric "
                f"echo, so it is padded to {sizes(shape)}."
            )
            found.append(Finding("centre", text))
        elif any(offsets):
            found.append(centre.moved_peak(offsets))
        return tuple(found)

    @property
    def described(self) -> SourceInfo:
        return replace(self.info, warnings=(*self.info.warnings, *self.warnings))

    @cached_property
    def warnings(self) -> list[str]:
        centred = self.info.centred
        if centred is None or not self.settings.wants("centre") or (example := self._example()) is None:
            return []
        split = shifted_axes(self._corrected(example[1], example[0]).acquired)
        if not any(split):
            return []
        now = centred * (len(split) // len(centred))
        wanted = [_OTHER_CENTRING[value] if is_split else value for value, is_split in zip(now, split, strict=True)]
        axes = " and ".join(name for name, is_split in zip("zyx"[-len(split) :], split, strict=True) if is_split)
        return [f"The image seems to be split across the edge of {axes}. If it is, add {override('centred', wanted)}"]

    def _example(self) -> tuple[int, Scan] | None:
        """A Cartesian scan from the middle of the file, whichever slices were chosen."""
        if self.info.simulated:
            return None
        slices = self.info.full_layout.places[:, -1]
        for index in np.argsort(np.abs(slices - (slices.max() + 1) // 2), kind="stable")[:_MOST_TRIED].tolist():
            try:
                scan = self.source.read(index)
            except DataError:
                continue
            return None if scan.acquired.mask is None else (index, scan)
        return None

    @cached_property
    def _centring(self) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
        """The peak's offsets, and the padded grid. A grid that the file states, or a square one, is kept."""
        if not self.settings.wants("centre") or (example := self._example()) is None:
            return (), None
        scan, measured = example[1], example[1].acquired
        offsets, shape = centre.peak_offsets(measured), measured.shape
        stated = (self.info.voxel_size, scan.output_shape, scan.reference, measured.maps, measured.calibration)
        pads = any(offsets) and all(item is None for item in stated) and len(set(shape)) > 1
        return offsets, centre.padded_shape(shape, offsets) if pads else None

    @cached_property
    def _shares_calibration(self) -> bool:
        in_time = set(IN_TIME) & set(self.info.full_layout.axes)
        if not in_time or not self.settings.wants("shared_calibration") or (example := self._example()) is None:
            return False
        measured = self._centred(example[1].acquired)
        if not centre.lacks_calibration(measured):
            return False
        merged = resize(self._merged_centre(example[0]), measured.shape)
        return not centre.lacks_calibration(replace(measured, mask=(merged != 0).any(0)))

    def _corrected(self, scan: Scan, index: int) -> Scan:
        measured = self._centred(scan.acquired)
        if self._shares_calibration and centre.lacks_calibration(measured):
            measured = replace(measured, calibration=resize(self._merged_centre(index), measured.shape))
        return replace(scan, acquired=measured)

    def _centred(self, measured: Measurement) -> Measurement:
        offsets, shape = self._centring
        if not any(offsets) or measured.mask is None:
            return measured
        return centre.padded(measured, offsets) if shape else centre.rolled(measured, offsets)

    def _merged_centre(self, index: int) -> Tensor:
        """The mean over the frames of this scan's slice and echo."""
        layout = self.info.full_layout
        others = layout.places[:, [axis not in IN_TIME for axis in layout.axes]]
        if (key := tuple(others[index].tolist())) not in self._merged:
            total, hits = torch.zeros(()), torch.zeros(())
            for frame in np.flatnonzero((others == others[index]).all(1)).tolist():
                try:
                    measured = self._centred(self.source.read(frame).acquired)
                except DataError:  # it is reported if it is chosen
                    continue
                kspace = despiked(measured.kspace)[0] if self.settings.wants("spikes") else measured.kspace
                block = resize(kspace, [min(size, _WIDEST) for size in measured.shape])
                total, hits = total + block, hits + (block != 0).any(0)
            self._merged[key] = total / hits.clamp_min(1)
        return self._merged[key]


def without_borrowed_lines(measured: Measurement) -> Measurement:
    """A frame as `Reader.read_frame` gives it, from one that was read on its own."""
    own = tuple(finding for finding in measured.origin.findings if finding.key != "shared_calibration")
    if len(own) == len(measured.origin.findings):
        return measured
    return replace(measured, calibration=None).noted(findings=own)
