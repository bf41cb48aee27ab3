"""Slices, echoes and repetitions: a file's imaging readouts divided into scans, and where those lie."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import check_count
from mrirecon.data.formats.raw.readouts import COUNTERS, Findings, Readouts, Role, groups_of, lengths
from mrirecon.data.layout import IN_TIME, Layout, centred_affine, is_orthonormal

_LEAST_READOUTS, _LEAST_SHARE = 4, 1 / 6  # in an image
_SAME_PLACE = 0.1  # millimetres


def split_into_scans(readouts: Readouts) -> list[np.ndarray]:
    """The imaging rows of each scan."""
    rows = readouts.with_role(Role.IMAGE)
    if not len(rows):
        raise DataError("it holds no imaging readouts, only noise, calibration or navigator scans.")
    if len(np.unique(rows["coils"])) > 1:
        raise DataError(f"its readouts differ in their number of coils: {np.unique(rows['coils']).tolist()}.")
    if (lengths(rows) < 1).any() or rows["coils"][0] < 1:
        raise DataError("the headers of its readouts leave no samples. It is damaged.")
    scan_of_row = groups_of(*(rows[name] for name in COUNTERS[:-1]), _spatial_order(rows))
    check_count(int(scan_of_row.max()) + 1)
    return np.split(rows[np.argsort(scan_of_row, kind="stable")], np.cumsum(np.bincount(scan_of_row))[:-1])


def example_scan(scans: Sequence[np.ndarray], **wanted: object) -> np.ndarray:
    """A typical scan: of the fullest that have a readout with these values, the middle slice's first."""
    chosen = [rows for rows in scans if all((rows[name] == value).any() for name, value in wanted.items())]
    most = max(map(len, chosen))
    chosen = [rows for rows in chosen if 2 * len(rows) > most]
    slices = list(dict.fromkeys(int(rows["slice"][0]) for rows in chosen))
    return next(rows for rows in chosen if rows["slice"][0] == slices[len(slices) // 2])


def _spatial_order(rows: np.ndarray) -> np.ndarray:
    """Each row's slice number. Scanners count interleaved slices in the order of their acquisition."""
    _, first, slices = np.unique(rows["slice"], return_index=True, return_inverse=True)
    positions, normals = rows["position"][first], rows["place"][first, 1]
    steps = np.diff(positions)
    parallel = np.abs(normals - normals[0]).max() < _SAME_PLACE / 10
    if not parallel or len(np.unique(positions)) < len(positions) or (steps > 0).all() or (steps < 0).all():
        return slices
    return positions.argsort().argsort()[slices]


def separate_by(
    readouts: Readouts, values: np.ndarray, into: str, what: str, findings: Findings, least_repeated: float = 0
) -> None:
    """Let `values` count on the axis `into`, if they tell apart whole sets of lines that would else be averaged."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    rows = table[imaging]
    if not len(rows) or not np.ptp(values[imaging]):
        return
    scans = groups_of(*(rows[name] for name in COUNTERS))
    lines = groups_of(scans, rows["partition"], rows["line"], rows["average"])
    sizes = np.bincount(groups_of(scans, values[imaging]))
    share = sizes.min() * (scans.max() + 1) / (lines.max() + 1)  # of a scan's lines, in the smallest part
    repeats = groups_of(lines, values[imaging]).max() - lines.max()
    further = len(rows) * (1 - np.unique(values[imaging], return_counts=True)[1].max() / len(rows))
    if repeats and repeats >= least_repeated * further and sizes.min() >= _LEAST_READOUTS and share >= _LEAST_SHARE:
        table[into] = groups_of(table[into], values)
        findings.notes.append(f"Readouts that differ only in {what} are separate images, on the axis '{into}'.")
    elif repeats and least_repeated and sizes.min() >= _LEAST_READOUTS:
        findings.warnings.append(f"{repeats} lines were measured again with another {what}, and are averaged.")


def separate_positions(readouts: Readouts, findings: Findings) -> None:
    """Tell slices apart by their position, as some writers leave the slice counter at 0."""
    separate_by(
        readouts,
        np.round(readouts.table["position"] / _SAME_PLACE).astype(int),
        into="slice",
        what="position",
        findings=findings,
    )


def layout_of(
    scans: Sequence[np.ndarray],
    voxel: Sequence[float] | None,
    grid: Sequence[int],
    kept: Sequence[int],
    findings: Findings,
) -> Layout:
    """The scans' layout. Without `voxel`, or where the readouts state no directions, it has no affines."""
    first = np.stack([rows[0] for rows in scans])
    slices = _spatial_order(first)
    if (slices != np.unique(first["slice"], return_inverse=True)[1]).any():
        findings.notes.append("Sorted the interleaved slices by position.")
    if 2 * min(map(len, scans)) < max(map(len, scans)):
        findings.warnings.append(
            f"Its scans hold from {min(map(len, scans))} to {max(map(len, scans))} readouts. If the measurement was "
            "cut short, leave the last ones out with dataset.slices."
        )
    places, affines = first["place"].astype(np.float64), None
    distinct = len(np.unique(np.round(places / _SAME_PLACE).reshape(len(places), -1), axis=0)) > slices.max()
    if voxel is not None and distinct and np.isfinite(places).all() and is_orthonormal(places[:, 1:]):
        steps = places[:, 1:] / np.linalg.norm(places[:, 1:], axis=2, keepdims=True) * np.array(voxel)[:, None]
        affines = np.stack([centred_affine(*pair, grid, kept) for pair in zip(places[:, 0], steps, strict=True)])
    layout = Layout.of({name: first[name] for name in COUNTERS} | {"slice": slices}, affines)
    echo_times = first["echo_time"].astype(float).round(4)
    return replace(layout, times=_times(scans, layout), echo_times=echo_times if (echo_times > 0).all() else None)


def _times(scans: Sequence[np.ndarray], layout: Layout) -> np.ndarray | None:
    """Of cardiac phases since their trigger, and of other frames since the first readout."""
    if not set(IN_TIME) & set(layout.axes):
        return None
    since, times = (np.array([rows[name].mean(dtype=float) for rows in scans]) for name in ("since_trigger", "time"))
    if "frame" in layout.axes and np.ptp(since):
        return since
    return times - min(rows["time"].min() for rows in scans) if np.ptp(times) else None


def check_declared(readouts: Readouts, declared: Mapping[str, int], findings: Findings) -> None:
    """Warn of a measurement that was cut short. `declared` holds the header's count for some of the counters."""
    rows = readouts.with_role(Role.IMAGE)
    for name, count in declared.items():
        if 0 < (found := len(np.unique(rows[name]))) < count:
            findings.warnings.append(
                f"Its header declares {count} values of the {name} counter, but its readouts have {found}. The "
                "measurement may have been cut short."
            )
