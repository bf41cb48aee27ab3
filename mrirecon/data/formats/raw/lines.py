"""Phase-encoding lines: a Cartesian header checked against the samples, for which exist and where k-space peaks."""

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.options import override
from mrirecon.data.formats.raw.averages import Alignment
from mrirecon.data.formats.raw.echoes import CLEAR_PEAK, echo_profile, is_mirrored, projections, strongest
from mrirecon.data.formats.raw.readouts import (
    COUNTERS,
    EPI,
    Findings,
    Readouts,
    Role,
    groups_of,
    lengths,
    occurrences,
    power,
)
from mrirecon.data.formats.raw.series import example_scan, split_into_scans

# Chosen by trial. All but the first compare energies.
_LEAST_LINES = 16  # with fewer, nothing is told from the samples
_FLAT = 0.2  # of the median line to the strongest, in a scan whose lines all cross the centre
_BRIGHTER = 4
_SECOND_PEAK = 0.2  # of the first, far from it
_IN_TURNS = 0.6  # of the differences between readouts that belong together, to those between others
_MOST_IN_TURNS = 12
_MOST_CANCELLED = 0.25  # by averaging

SEQUENCE_HINT = "If it is a Pulseq scan, give dataset.sequence=FILE.seq"
_SPOKES_HINT = "If they are spokes, give dataset.trajectory=FILE, or their angles as in dataset.angle_step=golden"


def size_holding(size: int, offsets: np.ndarray) -> int:
    low, high = int(offsets.min()), int(offsets.max())
    return size if -(size // 2) <= low and high < size - size // 2 else 2 * max(-low, high + 1)


def refuse_epi(readouts: Readouts) -> None:
    rows = readouts.with_role(Role.IMAGE)
    if len(np.unique(rows[[*COUNTERS, "reversed"]])) > len(np.unique(rows[list(COUNTERS)])):
        raise DataError(EPI)


def refuse_spokes(readouts: Readouts, rows: np.ndarray, energies: np.ndarray) -> None:
    """Refuse radial data that are said to be Cartesian, where a few lines would hold nearly all of the signal."""
    if len(rows) >= _LEAST_LINES and np.median(energies) > _FLAT * energies.max():
        profile = echo_profile(readouts, strongest(readouts, rows))
        if profile.max() > CLEAR_PEAK**2 * np.median(profile):
            raise DataError(
                f"it is said to be Cartesian, but all its readouts cross the centre of k-space. {_SPOKES_HINT}. "
                f"{SEQUENCE_HINT}, with its own sequence. To read it as it is, set {override('domain', 'kspace')}."
            )


def number_in_order(readouts: Readouts) -> None:
    """Give readouts without line counters their numbers in the file."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    names = ("repetition", "set", "phase", "echo", "slice", "partition", "average")
    table["view"][imaging] = occurrences(groups_of(*(table[name][imaging] for name in names)))


def require_plain_order(readouts: Readouts, most_lines: int) -> None:
    """Centre lines that are only numbered, if their signal shows one image, acquired from one side to the other."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    rows = example_scan(split_into_scans(readouts))
    brightest = rows["partition"][readouts.energies(rows).argmax()]
    rows = rows[(rows["partition"] == brightest) & (rows["average"] == rows["average"][0])]
    rows = rows[np.argsort(rows["view"], kind="stable")]
    energies, count = readouts.energies(rows), int(np.ptp(rows["view"])) + 1
    peak = int(rows["view"][energies.argmax()] - rows["view"][0])
    far = np.abs(rows["view"] - rows["view"][0] - peak) > count / 6
    problem = None
    if count < _LEAST_LINES / 2 or np.ptp(lengths(rows)):
        problem = "are too few, or differ in length"
    elif np.median(energies) > _FLAT * energies.max():
        problem = f"are all equally strong. {_SPOKES_HINT}"
    elif abs(peak - count / 2) > max(count / 16, 2) or energies[far].max(initial=0) > _SECOND_PEAK * energies.max():
        problem = "do not peak once, in their middle"
    elif count > most_lines or _come_in_turns(readouts, rows):
        problem = "seem to hold several echoes or slices"
    if problem:
        raise DataError(
            f"its header does not say where its {len(rows)} readouts lie in k-space, and they {problem}. "
            f"{SEQUENCE_HINT}."
        )
    table["line"][imaging] = table["view"][imaging] - rows["view"][0] - count // 2


def _come_in_turns(readouts: Readouts, rows: np.ndarray) -> bool:
    """Whether every line is measured several times in a row, as for several echoes or slices."""
    middle = rows[len(rows) // 4 : len(rows) - len(rows) // 4]
    shapes = np.stack([np.sqrt(power(values)).ravel() for values in readouts.forwards(middle)])
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    profiles = projections(readouts, middle).reshape(len(middle), -1)
    steps = np.linalg.norm(np.diff(shapes, axis=0), axis=1)
    for turns in range(2, min(_MOST_IN_TURNS, len(middle) // 8) + 1):
        if len(rows) % turns == 0:
            same_line = (np.arange(len(steps)) + len(rows) // 4 + 1) % turns != 0
            apart = [np.linalg.norm(profiles[lag:] - profiles[:-lag], axis=1).mean() for lag in (turns, 1)]
            if steps[same_line].mean() < _IN_TURNS * steps[~same_line].mean() or apart[0] < _IN_TURNS * apart[1]:
                return True
    return False


def settle_strays(
    readouts: Readouts, rows: np.ndarray, energies: np.ndarray, matrix: tuple[int, ...], findings: Findings
) -> None:
    """Stray lines, beyond the header's encoding limits, are left out unless they carry on from the others."""
    table, stray = readouts.table, rows["stray"]
    count = int((table["stray"] & readouts.has(Role.IMAGE)).sum())
    if not count:
        return
    dropped = 2 * count < readouts.has(Role.IMAGE).sum() and not stray.all()
    if dropped and stray.any():
        inner = rows[~stray]
        edge = np.argsort(np.abs(inner["line"] - np.median(rows["line"][stray])))[: _LEAST_LINES // 4]
        is_bright = np.median(energies[stray]) > _BRIGHTER * np.median(energies[~stray][edge])
        on_grid = [
            size_holding(matrix[axis], rows[name]) == matrix[axis] for axis, name in ((0, "partition"), (2, "line"))
        ]
        gapless = np.diff(np.unique(rows["line"])).max(initial=0) <= usual_step(inner["line"])
        carries_on = gapless and stray.sum() >= _LEAST_LINES / 2
        dropped = is_bright or not (all(on_grid) or carries_on or _offset(inner["line"], energies[~stray], matrix[2]))
    table["role"][table["stray"] & (table["role"] == Role.IMAGE) & dropped] = 0
    findings.warnings.append(
        f"{count} readouts lie beyond the encoding limits of its header. "
        + ("They were left out, as navigators or the like." if dropped else "The limits seem wrong, so they were kept.")
    )


def settle_centre(
    table: np.ndarray,
    moved: np.ndarray,
    rows: np.ndarray,
    energies: np.ndarray,
    name: str,
    size: int,
    findings: Findings,
) -> None:
    """Count the `line` or `partition` of the rows `moved` from where k-space peaks, if the header is far off."""
    peak = _offset(rows[name], energies, size)
    if not peak:
        return
    other = int(rows["other_centre"][0, int(name == "line")])
    offsets, slack = table[name][moved], _slack(rows[name], size)
    near_peak = sorted(range(peak - slack, peak + slack + 1), key=lambda shift: abs(shift - peak))
    candidates = [other] if abs(other - peak) <= slack else near_peak
    shift = min(candidates, key=lambda shift: size_holding(size, offsets - shift))
    is_better = shift == other or size_holding(size, offsets - shift) <= size_holding(size, offsets)
    table[name][moved] -= shift * is_better
    findings.warnings.append(
        f"Its k-space peaks {abs(peak)} {name}s from the centre that its header states. "
        + ("It was centred there." if is_better else f"The {name}s may be in another order than their counters say.")
    )


def _offset(offsets: np.ndarray, energies: np.ndarray, size: int) -> int:
    """That of the peak, if it is clearly not at the centre."""
    peak, slack = int(offsets[energies.argmax()]), _slack(offsets, size)
    rivals = max(_BRIGHTER * energies[np.abs(offsets) <= 1].max(initial=0), CLEAR_PEAK * np.median(energies))
    return peak if abs(peak) > slack and energies.max() > rivals else 0


def _slack(offsets: np.ndarray, size: int) -> int:
    return max(2, size // 32, usual_step(offsets))


def usual_step(offsets: np.ndarray) -> int:
    steps = np.diff(np.unique(offsets))
    return int(np.median(steps)) if len(steps) else 1


def check_agreement(readouts: Readouts, rows: np.ndarray, energies: np.ndarray, findings: Findings) -> None:
    """Warn unless a line's averages add up, and neighbouring lines show the object the same way round."""
    best = rows[energies.argmax()]
    alike = (rows["partition"] == best["partition"]) & (lengths(rows) == lengths(rows)[energies.argmax()])
    same = rows[alike & (rows["line"] == best["line"])]
    repeats = np.stack(Alignment.of(readouts, rows).applied(readouts.forwards(same), same)).astype(np.complex128)
    stands_out = energies.max() > CLEAR_PEAK * np.median(energies)
    cancel = power(repeats.sum(0)).sum() < (1 - _MOST_CANCELLED) * power(np.abs(repeats).sum(0)).sum()
    if stands_out and cancel and not readouts.in_halves:
        findings.warnings.append(
            "Lines that were measured more than once cancel each other in their average. They may be other echoes, "
            "frames or phase cycles, which no counter tells apart."
        )
    near = rows[alike][np.argsort(np.abs(rows["line"][alike] - best["line"]), kind="stable")[:_LEAST_LINES]]
    odd = np.unique(near["line"], return_inverse=True)[1] % 2 == 1
    if stands_out and odd.any() and is_mirrored(*(projections(readouts, near[part]).sum(0) for part in (odd, ~odd))):
        findings.warnings.append("Every other line runs backwards, as in EPI, and no flag says so. Expect a ghost.")
