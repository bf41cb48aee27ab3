"""A Pulseq sequence against its scan: which readout is which ADC event, and what the unmarked RF pulses do."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrirecon.data.formats.outliers import capped
from mrirecon.data.formats.raw.echoes import CLEAR_PEAK
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role, groups_of, power
from mrirecon.data.formats.raw.sequence import EXCITES, REFOCUSES, UNSTATED, PulseqSequence

_FIRST_ONLY, _LAST_ONLY = 1, 2  # of the label ONCE
_MOST_EXCITING = 90.5  # degrees
# Chosen by trial.
_CHECKED = 32  # readouts near the centre by each reading, and as many from all over the scan
_CLEARLY_BETTER = 1.1
_FAR, _CORE = 0.25, 0.02  # of the reach of k-space


@dataclass(frozen=True)
class Match:
    """The rows of the table that a sequence made.

    Attributes:
        events, firsts: the ADC event of each, and the sample of that at which it starts.
        passes: how often the scanner had run the whole sequence before each.
    """

    rows: np.ndarray
    events: np.ndarray
    firsts: np.ndarray
    passes: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Match":
        return Match(*(values[chosen] for values in vars(self).values()))

    def paths(self, sequence: PulseqSequence, table: np.ndarray) -> list[np.ndarray]:
        return list(map(sequence.path, self.events, self.firsts, table["samples"][self.rows]))


def matched(table: np.ndarray, own: np.ndarray, sequence: PulseqSequence) -> Match | None:
    """The scanner may add a noise scan, repeat the whole sequence, and store a long readout in pieces."""
    once, lengths = sequence.label("ONCE"), sequence.lengths
    always = int(lengths[(once != _FIRST_ONLY) & (once != _LAST_ONLY)].sum())
    for rows in (own, own[table["role"][own] != Role.NOISE]):
        ends = np.cumsum(table["samples"][rows], dtype=np.int64)
        more = int(ends[-1] - lengths.sum()) if len(rows) and len(lengths) else -1
        if more == 0 or (more > 0 and always and more % always == 0):
            turns = np.arange(more // max(always, 1) + 1)[:, None]
            passes, events = np.nonzero(
                ((once != _FIRST_ONLY) | (turns == 0)) & ((once != _LAST_ONLY) | (turns == turns[-1]))
            )
            wanted, starts = np.cumsum(lengths[events]), ends - table["samples"][rows]
            if np.isin(wanted, ends).all():
                at = np.searchsorted(wanted, starts, "right")
                return Match(rows, events[at], starts - (wanted - lengths[events])[at], passes[at])
    return None


def with_pulse_uses(sequence: PulseqSequence, readouts: Readouts, match: Match, findings: Findings) -> PulseqSequence:
    """Give the unmarked pulses the uses by which the signal peaks at the centre of k-space, and falls away from it."""
    unstated = sequence.uses == UNSTATED
    if not unstated.any():
        return sequence
    guesses = (
        np.where(unstated, np.where(excites, EXCITES, REFOCUSES), sequence.uses) for excites in _guesses(sequence)
    )
    readings = [replace(sequence, uses=uses) for uses in {uses.tobytes(): uses for uses in guesses}.values()]
    some = match[np.unique(np.concatenate([_telling(item, match) for item in readings]))]
    energies = np.concatenate([capped(power(values).sum(0)) for values in readouts.fetch(readouts.table[some.rows])])
    radii = [np.linalg.norm(np.concatenate(some.paths(item, readouts.table)), axis=1) for item in readings]
    reach = min(values.max() for values in radii)
    at_peak = np.array([values[energies.argmax()] for values in radii])
    misfits = np.array([_misfit(energies, values + _CORE * reach) for values in radii])
    misfits[at_peak > at_peak.min() + _FAR * reach / 2] = np.inf
    best = int(np.argmax(misfits <= _CLEARLY_BETTER * misfits.min()))
    if best:
        findings.notes.append(
            f"Its sequence does not say what {unstated.sum()} pulses are for. The samples show that "
            f"{(readings[best].uses[unstated] == REFOCUSES).sum()} of them refocus, whatever their flip angle."
        )
    if energies.max() > CLEAR_PEAK**2 * np.median(energies) and at_peak[best] > _FAR * reach > 0:
        findings.warnings.append(
            "Its sequence does not say which pulses excite and which refocus, and no choice puts the echo at the "
            "centre of k-space. Write it again with each pulse's `use`."
        )
    return readings[best]


def _misfit(energies: np.ndarray, radii: np.ndarray) -> float:
    """The share of the variance in the energies' logarithms that no falling power of the radius explains."""
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(np.log(energies + np.median(energies) / 10), np.log(radii))[0, 1]
    return float(1 - min(np.nan_to_num(correlation), 0) ** 2)


def _guesses(sequence: PulseqSequence) -> Iterator[np.ndarray]:
    """Which pulses excite, the likeliest first: by flip angle, as pypulseq has it, and then by the order of events."""
    pulses = sequence.timeline.pulses
    yield pulses["flip"] < _MOST_EXCITING
    yield np.ones(len(pulses), bool)
    read = np.isin(np.arange(len(pulses)) + 1, sequence.pulse_before)
    kinds = groups_of(pulses["shape"], pulses["flip"].round())
    for alike in (kinds, pulses["shape"], np.arange(len(pulses))):  # a refocusing pulse is followed by its echo
        yield ~np.isin(alike, alike[read])
    yield kinds == kinds[np.abs(pulses["flip"] - 90).round().argmin()]


def _telling(sequence: PulseqSequence, match: Match) -> np.ndarray:
    middles = sequence.timeline.paths[sequence.lengths.cumsum() - (sequence.lengths + 1) // 2] + sequence.starts
    nearest = np.argsort(np.linalg.norm(middles, axis=1)[match.events], kind="stable")[:_CHECKED]
    return np.append(nearest, np.random.default_rng(0).permutation(len(match.rows))[:_CHECKED])
