"""Averages of a scanner's readouts, each held against the first."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mrirecon.data.formats.drift import Drift, drift_between
from mrirecon.data.formats.raw.readouts import Readouts, first_sample, groups_of, lengths, occurrences

_MOST_COMPARED = 128  # readouts of an average, nearest to the centre


@dataclass(frozen=True)
class Alignment:
    """The drift of each readout that has one, by its address."""

    drifts: dict[int, Drift] = field(default_factory=dict)

    @classmethod
    def of(cls, readouts: Readouts, rows: np.ndarray, paths: np.ndarray | None = None) -> "Alignment":
        """`paths` is equal for rows that lie in one place. Without a counter, a line's n-th repeat is average n."""
        lines = groups_of(rows["partition"], rows["line"]) if paths is None else paths
        if not readouts.aligns or len(np.unique(lines)) == len(rows):
            return cls()
        lines = groups_of(lines, first_sample(rows), lengths(rows))
        averages = groups_of(rows["average"]) if np.ptp(rows["average"]) else occurrences(lines)
        order = np.argsort(np.hypot(rows["line"], rows["partition"]), kind="stable")
        order = order[lengths(rows)[order] == lengths(rows)[order[0]]]
        order = order[first_sample(rows)[order] == first_sample(rows)[order[0]]]
        reference, drifts = {lines[row]: row for row in order[averages[order] == 0]}, dict[int, Drift]()
        for average in range(1, averages.max() + 1):
            own = [row for row in order[averages[order] == average] if lines[row] in reference][:_MOST_COMPARED]
            pair = ([reference[lines[row]] for row in own], own)
            if own and (drift := drift_between(*(np.stack(readouts.forwards(rows[part])) for part in pair))):
                start = drift.constant - drift.slope * first_sample(rows)[order[0]]
                drifts |= dict.fromkeys(
                    rows["address"][averages == average].tolist(), Drift(start, drift.slope, drift.gain)
                )
        return cls(drifts)

    def applied(self, samples: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        """To the samples of these rows, as `Readouts.forwards` gives them."""
        found = zip(samples, map(self.drifts.get, rows["address"].tolist()), first_sample(rows), strict=True)
        return [
            values * drift.undone(first + np.arange(values.shape[-1])) if drift else values
            for values, drift, first in found
        ]
