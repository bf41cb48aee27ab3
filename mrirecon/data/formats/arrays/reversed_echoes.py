"""Bipolar readouts in a bare array: echoes that were read backwards, and never turned."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.guards import FileSource
from mrirecon.data.formats.raw.echoes import is_mirrored
from mrirecon.data.formats.raw.readouts import power
from mrirecon.data.formats.spoke_agreement import CLEARLY, agreement_gain
from mrirecon.data.source import SourceInfo


@dataclass
class Turned(FileSource):
    """A source some of whose echoes are reversed along an axis, which `axes` holds by echo."""

    info: SourceInfo
    source: FileSource
    axes: dict[int, int]

    def load(self, index: int) -> Scan:
        scan, layout = self.source.load(index), self.info.full_layout
        axis = self.axes.get(int(layout.places[index, layout.axes.index("echo")]))
        return scan if axis is None else replace(scan, acquired=_turned(scan.acquired, axis))


def with_echoes_turned(source: FileSource) -> FileSource:
    """Turn each echo that shows the mirror image of the first, as in a scanner's file."""
    layout = source.info.full_layout
    if "echo" not in layout.axes:
        return source
    column, middle = layout.axes.index("echo"), layout.places[len(layout.places) // 2]
    first, *others = np.flatnonzero(np.delete(layout.places == middle, column, 1).all(1)).tolist()
    known = source.load(first).acquired
    found = {echo: _reversed_axis(source.load(index).acquired, known) for echo, index in enumerate(others, 1)}
    if not (axes := {echo: axis for echo, axis in found.items() if axis is not None}):
        return source
    warning = (
        f"Echo {', '.join(map(str, axes))} would be the mirror image of the first, so its readouts were reversed. It "
        "is probably a bipolar scan. dataset.align=false leaves it as it is."
    )
    return Turned(replace(source.info, warnings=(*source.info.warnings, warning)), source, axes)


def _reversed_axis(measured: Measurement, known: Measurement) -> int | None:
    if measured.mask is None:
        return -1 if agreement_gain(_turned(measured, -1), measured, known, same_phase=False) > CLEARLY else None
    axes = range(-len(measured.shape), 0)
    return next((axis for axis in axes if is_mirrored(_projection(known, axis), _projection(measured, axis))), None)


def _projection(measured: Measurement, axis: int) -> np.ndarray:
    energy = power(torch.fft.ifft(measured.kspace, dim=axis).movedim(axis, 1).flatten(2).numpy())
    return np.sqrt(energy.sum(-1))


def _turned(measured: Measurement, axis: int) -> Measurement:
    if measured.trajectory is not None:  # the samples stay in the order of time
        return replace(measured, trajectory=measured.trajectory.flip(1))
    mask, extent = (None if item is None else item.flip(axis) for item in (measured.mask, measured.extent))
    return replace(measured, kspace=measured.kspace.flip(axis), mask=mask, extent=extent)
