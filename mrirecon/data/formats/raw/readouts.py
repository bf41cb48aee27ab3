"""Raw data as scanners store it: a list of readouts, each with counters that say where it belongs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import check_count, to_tensor
from mrirecon.data.formats.options import ReadOptions

COUNTERS = ("repetition", "set", "phase", "echo", "slice")
"""What tells one image from another, slowest first. Averages and segments do not."""

READOUT = np.dtype(
    [
        ("address", "i8"),  # where the format finds the samples
        ("role", "u1"),
        ("reversed", "?"),
        ("coils", "i4"),
        ("samples", "i4"),
        ("discard", "i4", (2,)),  # samples to drop at the start and the end, as stored
        ("centre", "i4"),  # the sample at the centre of k-space, once the readout runs forwards
        ("line", "i4"),  # counted from the centre of k-space
        ("partition", "i4"),  # likewise
        ("view", "i4"),  # the line counter as stored, which numbers the spokes of a radial scan
        ("position", "f4"),  # millimetres along the slice normal
        *((name, "i8") for name in COUNTERS),
    ]
)


class Role(IntFlag):
    IMAGE = 1
    CALIBRATION = 2
    NOISE = 4


class Readouts(ABC):
    """The readouts of one file. `table` has a `READOUT` row for each."""

    table: np.ndarray

    @abstractmethod
    def fetch(self, rows: np.ndarray) -> list[np.ndarray]:
        """`(coil, sample)` for each row, as stored."""

    def with_role(self, role: Role) -> np.ndarray:
        return self.table[self.table["role"] & role != 0]

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """`(coil, sample)` for each row, without the samples to discard."""
        return [trimmed(values, row) for values, row in zip(self.fetch(rows), rows, strict=True)]


def trimmed(values: np.ndarray, row: np.void) -> np.ndarray:
    return values[..., row["discard"][0] : row["samples"] - row["discard"][1]]


def split_into_scans(readouts: Readouts) -> tuple[list[np.ndarray], dict[str, int], list[str]]:
    """The imaging rows of each scan, the sizes of the counters that vary, and notes."""
    rows = readouts.with_role(Role.IMAGE)
    if not len(rows):
        raise DataError("it holds no imaging readouts, only noise, calibration or navigator scans.")
    if len(np.unique(rows["coils"])) > 1:
        raise DataError(f"its readouts differ in their number of coils: {np.unique(rows['coils']).tolist()}.")
    if (rows["discard"].sum(1) >= rows["samples"]).any() or rows["coils"][0] < 1:
        raise DataError("the headers of its readouts leave no samples. It is damaged.")
    slices, notes = _spatial_order(rows)
    keys = np.stack([*(rows[name] for name in COUNTERS[:-1]), slices], axis=1)
    _, scan_of_row, lengths = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    check_count(len(lengths))
    scans = np.split(rows[np.argsort(scan_of_row.ravel(), kind="stable")], np.cumsum(lengths)[:-1])
    return scans, {name: size for name in COUNTERS if (size := len(np.unique(rows[name]))) > 1}, notes


def _spatial_order(rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's slice number. Scanners count interleaved slices in the order of their acquisition."""
    _, first, slices = np.unique(rows["slice"], return_index=True, return_inverse=True)
    positions = rows["position"][first]
    steps = np.diff(positions)
    if len(np.unique(positions)) < len(positions) or (steps > 0).all() or (steps < 0).all():
        return slices, []
    return positions.argsort().argsort()[slices], ["Sorted the interleaved slices by position."]


@dataclass(frozen=True)
class Whitening:
    """The coil mixing that makes noise uncorrelated and equal, and keeps its mean power. `None` mixes nothing."""

    matrix: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __call__(self, kspace: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return kspace if self.matrix is None else np.tensordot(self.matrix, kspace, 1)


def whitening_from_noise(readouts: Readouts, options: ReadOptions) -> Whitening:
    rows, coils = readouts.with_role(Role.NOISE), readouts.with_role(Role.IMAGE)["coils"].max(initial=1)
    if coils == 1 or not len(rows):
        return Whitening()
    if options.maps:
        return Whitening(notes=("Did not whiten the coils, because dataset.maps describes them as they are.",))
    if len(rows := rows[rows["coils"] == coils][:512]):
        noise = to_tensor(np.concatenate(readouts.read(rows), axis=1), "its noise scan").numpy().astype(np.complex128)
        powers, modes = np.linalg.eigh(noise @ noise.conj().T)
        if noise.shape[1] >= 4 * coils and powers[0] > 1e-6 * powers[-1]:
            matrix = (modes * np.sqrt(powers.mean() / powers)) @ modes.conj().T
            return Whitening(matrix.astype(np.complex64), (f"Whitened the coils with {noise.shape[1]} noise samples.",))
    return Whitening(notes=("Did not whiten the coils: the noise scan is too short, or does not cover every coil.",))
