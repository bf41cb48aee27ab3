"""Raw data as scanners store it: a list of readouts, each with counters that say where it belongs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag

import numpy as np

from mrirecon.data.formats.outliers import capped
from mrirecon.data.source import SourceInfo

COUNTERS = ("repetition", "set", "phase", "echo", "slice")
"""What tells one image from another, slowest first. Averages and segments do not."""

READOUT = np.dtype(
    [
        ("address", "i8"),  # where the format finds the samples
        ("role", "u1"),
        ("reversed", "?"),
        ("negated", "?"),
        ("other_gain", "?"),
        ("stray", "?"),  # beyond the header's limits
        ("coils", "i4"),
        ("samples", "i4"),
        ("discard", "i4", (2,)),  # samples to drop at the start and the end, as stored
        ("centre", "i4"),  # the sample at the centre of k-space, once the readout runs forwards
        ("line", "i4"),  # counted from the centre of k-space
        ("partition", "i4"),  # likewise
        ("other_centre", "i4", (2,)),  # the partition and the line that another field calls the centre
        ("view", "i4"),  # the line counter as stored, which numbers the spokes of a radial scan
        ("average", "i4"),
        ("segment", "i4"),  # in a turbo spin echo, its echo of the train
        ("position", "f4"),  # millimetres along the slice normal
        ("place", "f4", (4, 3)),  # the slice's centre, and the directions of the image's z, y and x; or zeros
        ("time", "f8"),  # milliseconds on the scanner's clock
        ("since_trigger", "f4"),  # milliseconds since the last ECG trigger
        ("echo_time", "f4"),  # milliseconds, or 0
        *((name, "i8") for name in COUNTERS),
    ]
)
_AT_ONCE = 1024  # readouts
TICK = 2.5
"""Milliseconds in a time stamp of Siemens. ISMRMRD names no unit, and its readers take this one."""
_DAY = 86_400_000

EPI = "it is an EPI scan, which needs a regridding and ghost correction that mrirecon does not have."
MULTIBAND = (
    "it is a multiband (simultaneous multi-slice) scan, whose slices lie on top of each other. mrirecon cannot "
    "separate them."
)


class Role(IntFlag):
    IMAGE = 1
    CALIBRATION = 2
    NOISE = 4
    PHASE = 8  # for phase correction


class Readouts(ABC):
    """The readouts of one file. `table` has a `READOUT` row for each, and `gains` a factor for each coil."""

    table: np.ndarray
    gains: np.ndarray | None = None
    direction: int = 1  # -1 where the image's axes run against those of the gradients
    aligns: bool = True  # whether averages and the echoes of a train are brought into phase
    in_halves: bool = False  # whether averages are the two halves of a pulse, which are meant to differ

    @abstractmethod
    def fetch(self, rows: np.ndarray) -> list[np.ndarray]:
        """The samples `(coil, sample)` of each row, as stored."""

    def has(self, role: Role) -> np.ndarray:
        return self.table["role"] & role != 0

    def settle_times(self, echo_times: Sequence[float]) -> None:
        """Let the clock run on past midnight, and give each echo its time, if the header has enough of them."""
        table, imaging = self.table, self.has(Role.IMAGE)
        if imaging.any():
            table["time"][table["time"] < table["time"][imaging][0] - _DAY / 2] += _DAY
            if table["echo"][imaging].max() < len(echo_times):
                table["echo_time"][imaging] = np.array(echo_times)[table["echo"][imaging]]

    def with_role(self, role: Role) -> np.ndarray:
        return self.table[self.has(role)]

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """The samples `(coil, sample)` of each row, with its sign and gain, and without those to discard."""
        read = []
        for values, row in zip(self.fetch(rows), rows, strict=True):
            values = -trimmed(values, row) if row["negated"] else trimmed(values, row)
            corrected = row["other_gain"] and self.gains is not None and len(self.gains) == len(values)
            read.append(values * self.gains[:, None] if corrected and self.gains is not None else values)
        return read

    def forwards(self, rows: np.ndarray) -> list[np.ndarray]:
        """The samples as `read` gives them, with the reversed readouts turned."""
        return [
            values[:, ::-1] if turn else values for values, turn in zip(self.read(rows), rows["reversed"], strict=True)
        ]

    def energies(self, rows: np.ndarray) -> np.ndarray:
        parts = (self.read(rows[start : start + _AT_ONCE]) for start in range(0, len(rows), _AT_ONCE))
        return np.array([capped(power(values).sum(0)).sum() for part in parts for values in part])


def power(values: np.ndarray) -> np.ndarray:
    """|x|² in float64, which holds the square of any sample. One that is not finite is reported with its scan."""
    return np.nan_to_num(np.abs(values).astype(np.float64), posinf=0) ** 2


def trimmed(values: np.ndarray, row: np.void) -> np.ndarray:
    return values[..., row["discard"][0] : row["samples"] - row["discard"][1]]


def lengths(rows: np.ndarray) -> np.ndarray:
    return rows["samples"] - rows["discard"].sum(1)


def first_sample(rows: np.ndarray) -> np.ndarray:
    """Where each trimmed readout starts when it runs forwards, counted from the centre of k-space."""
    return np.where(rows["reversed"], rows["discard"][:, 1], rows["discard"][:, 0]) - rows["centre"]


def nearest_to(rows: np.ndarray, first: np.void) -> np.ndarray:
    """The reference readouts of the scan that `first` is of, or else those of its slice that were acquired once."""
    rows = rows[(rows["slice"] == first["slice"]) & (rows["coils"] == first["coils"])]
    for name in COUNTERS if len(rows) else ():
        rows = rows[rows[name] == (first[name] if first[name] in rows[name] else rows[name][0])]
    return rows


def groups_of(*columns: np.ndarray) -> np.ndarray:
    """A number for each row, equal where all these columns are, and rising as they do."""
    return np.unique(np.stack(columns, 1), axis=0, return_inverse=True)[1].ravel()


def occurrences(groups: np.ndarray) -> np.ndarray:
    """For each row, how many of its group came before it."""
    order, counts = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    counts[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return counts


@dataclass
class Findings:
    """A reader's notes and warnings: what it inferred or did, and where header and samples disagree, in sentences."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def added_to(self, info: SourceInfo) -> SourceInfo:
        notes, warnings = (*info.notes, *self.notes), (*info.warnings, *self.warnings)
        return replace(info, notes=tuple(dict.fromkeys(notes)), warnings=tuple(dict.fromkeys(warnings)))
