"""Sort a scanner's Cartesian readouts into k-space."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.coverage import cartesian_measurement, coverage_notes
from mrirecon.data.formats.guards import FileSource, check_size, sizes, to_tensor, voxel_size
from mrirecon.data.formats.raw.readouts import COUNTERS, Readouts, Role, Whitening, split_into_scans
from mrirecon.data.formats.stored import flattening_notes
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import fft, ifft, resize

_SPARSEST = 200  # grid points for each sample, beyond which the header cannot be describing these data


@dataclass(frozen=True)
class Encoding:
    """A header's geometry, each along (partition, readout, phase).

    Attributes:
        matrix: the size of the encoded grid.
        kept: the share of the encoded field of view that is not oversampling.
        field_of_view: the millimetres that are kept, or zeros.
    """

    matrix: tuple[int, ...]
    kept: tuple[float, ...]
    field_of_view: tuple[float, ...]

    @property
    def output(self) -> tuple[int, ...]:
        return tuple(max(round(size * share), 1) for size, share in zip(self.matrix, self.kept, strict=True))

    def holding(self, rows: np.ndarray) -> "Encoding":
        """Widened to hold every readout: with partial Fourier, some headers count only what was measured."""
        first, length = _first_sample(rows), rows["samples"] - rows["discard"].sum(1)
        offsets = (rows["partition"], np.concatenate([first, first + length - 1]), rows["line"])
        matrix = tuple(map(_size_holding, self.matrix, offsets))
        too_small = any(new > 2 * old for new, old in zip(matrix, self.matrix, strict=True))
        if too_small or math.prod(matrix) > _SPARSEST * int(length.sum()):
            spans = [int(np.ptp(found)) + 1 for found in offsets]
            raise DataError(
                f"its header declares a grid of {sizes(self.matrix)} (partition, readout, phase), which does not fit "
                f"its {len(rows)} readouts that span {sizes(spans)}. The header is wrong or the file is damaged."
            )
        return replace(self, matrix=matrix)


def _size_holding(size: int, offsets: np.ndarray) -> int:
    low, high = int(offsets.min()), int(offsets.max())
    return size if -(size // 2) <= low and high < size - size // 2 else 2 * max(-low, high + 1)


def _first_sample(rows: np.ndarray) -> np.ndarray:
    """Where each trimmed readout starts, counted from the centre of k-space."""
    return np.where(rows["reversed"], rows["discard"][:, 1], rows["discard"][:, 0]) - rows["centre"]


@dataclass
class RawCartesian(FileSource):
    info: SourceInfo
    readouts: Readouts
    scans: list[np.ndarray]
    encoding: Encoding
    whitening: Whitening

    def load(self, index: int) -> Scan:
        kspace, mask = self._grid(self.scans[index], f"slice {index}")
        measured = cartesian_measurement(kspace, mask)
        if len(rows := self._calibration_rows(self.scans[index][0])):
            measured = replace(measured, calibration=self._grid(rows, f"the calibration of slice {index}")[0])
        output = self.encoding.output[-mask.ndim :]
        return Scan(measured, output_shape=None if output == mask.shape else output)

    def _calibration_rows(self, first: np.void) -> np.ndarray:
        """The scan's own calibration lines, or those of its slice that were acquired once for all repetitions."""
        rows = self.readouts.with_role(Role.CALIBRATION)
        rows = rows[(rows["slice"] == first["slice"]) & (rows["coils"] == first["coils"])]
        if (rows["role"] & Role.IMAGE).all():
            return rows[:0]
        for name in COUNTERS:
            rows = rows[rows[name] == (first[name] if first[name] in rows[name] else rows[name][0])]
        return rows

    def _grid(self, rows: np.ndarray, what: str) -> tuple[Tensor, np.ndarray]:
        """Whitened, averaged k-space `(coil, [partition,] readout, phase)` without oversampling, and its mask."""
        matrix = self.encoding.matrix
        total, hits = np.zeros((rows["coils"][0], *matrix), np.complex64), np.zeros(matrix, np.float32)
        corners = np.stack([rows["partition"], _first_sample(rows), rows["line"]], axis=1) + np.array(matrix) // 2
        with np.errstate(all="ignore"):
            for values, flip, (z, y, x) in zip(self.readouts.read(rows), rows["reversed"], corners, strict=True):
                start, stop = max(y, 0), min(y + values.shape[1], matrix[1])
                if 0 <= z < matrix[0] and 0 <= x < matrix[2] and start < stop:  # calibration may reach further
                    total[:, z, start:stop, x] += (values[:, ::-1] if flip else values)[:, start - y : stop - y]
                    hits[z, start:stop, x] += 1
            total /= np.maximum(hits, 1)
        kspace, mask = crop_readout(to_tensor(self.whitening(total), what), hits > 0, self.encoding.output[1])
        return (kspace[:, 0], mask[0]) if matrix[0] == 1 else (kspace, mask)


def crop_readout(kspace: Tensor, mask: np.ndarray, size: int, start: int | None = None) -> tuple[Tensor, np.ndarray]:
    """Keep `size` pixels of the image along axis -2, from `start` or around the centre. Unmeasured samples stay 0."""
    full = kspace.shape[-2]
    if size >= full:
        return kspace, mask
    if full % 2 == size % 2 == 0 and start in (None, (full - size) // 2):
        cropped = _crop_even(kspace, size)
    else:
        profiles = ifft(kspace, [-2])
        kept = resize(profiles, (size, kspace.shape[-1])) if start is None else profiles.narrow(-2, start, size)
        cropped = fft(kept, [-2])
    nearest = np.round((np.arange(size) - size // 2) * full / size).astype(int) + full // 2
    mask = np.ascontiguousarray(mask[..., nearest.clip(0, full - 1), :])
    return cropped.mul_(torch.from_numpy(mask)), mask


def _crop_even(kspace: Tensor, size: int) -> Tensor:
    """With even sizes the shifts of the two transforms cancel. A plane at a time stays in the cache."""
    cropped = kspace.new_empty(*kspace.shape[:-2], size, kspace.shape[-1])
    for plane, target in zip(kspace.flatten(0, -3), cropped.flatten(0, -3), strict=True):
        profiles = torch.fft.ifft(plane.T, norm="ortho")
        kept = torch.cat([profiles[:, : size // 2], profiles[:, -(size // 2) :]], 1)
        target.copy_(torch.fft.fft(kept, norm="ortho").T)
    return cropped


def open_raw_cartesian(info: SourceInfo, readouts: Readouts, encoding: Encoding, whitening: Whitening) -> RawCartesian:
    if encoding.matrix[0] == 1 and len(np.unique(readouts.with_role(Role.IMAGE)["partition"])) == 1:
        readouts.table["partition"] = 0  # a 2D scan's header may give any centre partition
    scans, counts, notes = split_into_scans(readouts)
    rows = readouts.with_role(Role.IMAGE)
    encoding = encoding.holding(rows)
    coils, (partitions, samples, lines) = int(rows["coils"][0]), encoding.matrix
    check_size((coils, *encoding.matrix))
    source = RawCartesian(info, readouts, scans, encoding, whitening)
    example = source.load(len(scans) // 2).acquired
    notes += [*flattening_notes(counts), *whitening.notes, *coverage_notes(example)]
    if encoding.output[1] < samples:
        notes.append(f"Removed readout oversampling: {samples} samples to {encoding.output[1]}.")
    if len(np.unique(scans[0][["partition", "line"]])) < len(scans[0]):
        notes.append("Averaged the lines that were measured more than once.")
    if example.calibration is not None:
        notes.append("Kept the separate calibration lines out of the image.")
    axes = {**counts, "coil": coils, **({"z": partitions} if partitions > 1 else {}), "y": samples, "x": lines}
    voxel = voxel_size(*(length / size for length, size in zip(encoding.field_of_view, encoding.output, strict=True)))
    source.info = replace(
        info, count=len(scans), axes=tuple(axes.items()), notes=(*info.notes, *notes), voxel_size=voxel
    )
    return source
