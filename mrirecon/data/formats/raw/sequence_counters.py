"""Loop counters of a Pulseq scan: each readout's image, by its labels or else by what the sequence does."""

import numpy as np

from mrirecon.data.formats.raw.readouts import COUNTERS, Role, groups_of, occurrences
from mrirecon.data.formats.raw.sequence import PulseqSequence
from mrirecon.data.formats.raw.sequence_matching import Match

_LABELS = {"repetition": "REP", "set": "SET", "phase": "PHS", "echo": "ECO", "slice": "SLC", "average": "AVG"}
_SAME_HEIGHT = 1e-4  # metres
_SAME_PATH, _MOST_SHIFT = 0.05, 1.1  # cycles per field of view


def count_images(
    table: np.ndarray, match: Match, sequence: PulseqSequence, paths: np.ndarray, points: np.ndarray | None
) -> None:
    """Set the counters of the matched rows.

    Args:
        paths: equal for rows that lie in the same place in k-space.
        points: their positions, unless they are Cartesian.
    """
    own, events, passes = match.rows, match.events, match.passes
    repeats = table["repetition"][own].copy()
    for name, label in _LABELS.items():
        table[name][own] = sequence.label(label)[events]
    table["average"][own] = groups_of(table["average"][own], sequence.second_half[events])
    if passes.any():  # the scanner's own counter tells its repetitions from its averages
        name = "repetition" if np.ptp(repeats) else "average"
        table[name][own] = groups_of(passes, table[name][own])
    if not np.ptp(table["echo"][own]):
        pulses = groups_of(passes, sequence.excitation[events])
        imaging = table["role"][own] & Role.IMAGE != 0
        table["echo"][own] = (
            occurrences(groups_of(pulses, paths, imaging)) if points is None else _echoes(pulses, points)
        )
    heights = np.round(sequence.height[events] / _SAME_HEIGHT).astype(int)
    if not np.ptp(table["slice"][own]):
        table["slice"][own] = groups_of(heights)
    if np.ptp(heights) and not np.ptp(table["position"][own]):
        table["position"][own] = 1000 * sequence.height[events]
    imaging = own[table["role"][own] & Role.IMAGE != 0]
    same = groups_of(*(table[name][imaging] for name in (*COUNTERS, "average")), paths[np.isin(own, imaging)])
    if not np.ptp(np.bincount(same)):  # whole passes that no label explains may differ in contrast
        table["repetition"][imaging] = groups_of(table["repetition"][imaging], occurrences(same))


def _echoes(pulses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A readout that retraces the one before it, forwards or backwards, is its next echo."""
    echoes = np.zeros(len(pulses), int)
    for row in np.flatnonzero(np.diff(pulses) == 0) + 1:
        back = points[row] - points[row - 1, ::-1]
        direction = points[row, -1] - points[row, 0]
        sideways = back - np.outer(back @ direction, direction) / max(direction @ direction, 1e-12)
        returns = np.abs(back).max() < _MOST_SHIFT and np.abs(sideways).max() < _SAME_PATH
        if returns or np.abs(points[row] - points[row - 1]).max() < _SAME_PATH:
            echoes[row] = echoes[row - 1] + 1
    return echoes
