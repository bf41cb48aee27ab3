"""Echo position and readout polarity: a header checked against the samples, for asymmetric and bipolar echoes."""

from collections.abc import Sequence

import numpy as np

from mrirecon.data.formats.outliers import capped
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role, first_sample, lengths, power
from mrirecon.data.formats.raw.series import example_scan

# Chosen by trial. Gradient delays and the object's own phase move an echo by a few samples.
_LEAST_SHIFT, _SHIFT_DIVISOR = 4, 12
CLEAR_PEAK = 10  # the factor in energy by which a peak stands out
_LEAST_ASYMMETRY, _MIRROR_GAIN = 0.03, 4  # the mismatch that tells an object from its mirror image, and how much better
_STRONGEST = 8  # readouts
_MOST_SEARCHED = 2048  # readouts nearest the centre, among which the strongest are sought


def strongest(readouts: Readouts, rows: np.ndarray, count: int = _STRONGEST) -> np.ndarray:
    """The rows with the most signal, all of one length and one centre."""
    rows = rows[np.argsort(np.hypot(rows["line"], rows["partition"]), kind="stable")[:_MOST_SEARCHED]]
    rows = rows[np.argsort(-readouts.energies(rows), kind="stable")]
    return rows[(lengths(rows) == lengths(rows)[0]) & (first_sample(rows) == first_sample(rows)[0])][:count]


def echo_profile(readouts: Readouts, rows: np.ndarray) -> np.ndarray:
    """The energy at each sample of these readouts, which are of one length."""
    return np.sum([capped(power(values).sum(0)) for values in readouts.forwards(rows)], 0)


def projections(readouts: Readouts, rows: np.ndarray) -> np.ndarray:
    """Projections `(row, coil, pixel)`: the magnitude along each readout, of norm 1 and centred on index 0."""
    with np.errstate(all="ignore"):
        energy = power(np.fft.ifft(np.stack(readouts.forwards(rows)).astype(np.complex128)))
        return np.sqrt(np.nan_to_num(energy / energy.sum((1, 2), keepdims=True)))


def is_mirrored(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two magnitudes `(coil, ...)`, with their centres at index 0, are clearly each other's mirror images."""
    axes, norm = tuple(range(1, first.ndim)), np.linalg.norm(first) * np.linalg.norm(second)
    if first.shape != second.shape or not norm:
        return False
    straight, turned = (1 - (first * other).sum() / norm for other in (second, np.roll(np.flip(second, axes), 1, axes)))
    return bool(straight > max(_LEAST_ASYMMETRY, _MIRROR_GAIN * turned))


def settle_directions(readouts: Readouts, scans: Sequence[np.ndarray], findings: Findings) -> None:
    """Bipolar readouts: turn a Cartesian echo that shows the mirror image of the first."""
    table = readouts.table
    first, *others = np.unique(readouts.with_role(Role.IMAGE)["echo"])
    shown = {echo: projections(readouts, strongest(readouts, example_scan(scans, echo=echo))).sum(0) for echo in others}
    wanted = projections(readouts, strongest(readouts, example_scan(scans, echo=first))).sum(0) if others else None
    for echo, profile in shown.items():
        if wanted is not None and is_mirrored(wanted, profile):
            table["reversed"][readouts.has(Role.IMAGE) & (table["echo"] == echo)] ^= True
            findings.warnings.append(
                f"By its flags, echo {echo} would be the mirror image of the first, so its readouts were reversed. "
                "It is probably a bipolar scan."
            )


def settle_centres(readouts: Readouts, scans: Sequence[np.ndarray], findings: Findings, cartesian: bool) -> None:
    """Move the centre sample of each echo and direction to the signal's peak, where the header's is far from that."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    for echo, backwards in np.unique(table[imaging][["echo", "reversed"]]).tolist():
        group = imaging & (table["echo"] == echo) & (table["reversed"] == backwards)
        candidates = [rows[rows["reversed"] == backwards] for rows in scans if rows["echo"][0] == echo]
        rows = strongest(readouts, example_scan([rows for rows in candidates if len(rows)]), 3 if cartesian else 256)
        profile, stated = echo_profile(readouts, rows), -int(first_sample(rows)[0])
        peak = int(profile.argmax())
        if not profile[peak] > CLEAR_PEAK * np.median(profile):
            continue
        near = np.arange(max(peak - 2, 0), min(peak + 3, len(profile)))
        exact = float(np.average(near, weights=(profile[near] / profile[peak]) ** 2))
        # Writers differ in whether they count a reversed readout's samples as stored, or as turned.
        as_stored = stated + int(rows["samples"][0] - 1 - 2 * rows["centre"][0])
        if backwards and abs(as_stored - exact) + (1.5 if cartesian else 0.5) < abs(stated - exact):
            table["centre"][group], stated = (table["samples"] - 1 - table["centre"])[group], as_stored
            findings.notes.append("The centre sample of its reversed readouts counts their samples as stored.")
        tolerance = max(_LEAST_SHIFT, len(profile) // _SHIFT_DIVISOR)
        if abs(peak - stated) > tolerance and profile[peak] > CLEAR_PEAK * profile[max(stated, 0) :][:1].sum():
            # A symmetric Cartesian readout stays on its grid: there a shift only adds a phase to the image.
            moved = not cartesian or abs(2 * peak - len(profile)) < abs(2 * stated - len(profile))
            peak = len(profile) // 2 if abs(peak - len(profile) // 2) <= _LEAST_SHIFT // 2 else peak
            table["centre"][group] += (peak - stated) * moved
            if not cartesian and peak < _LEAST_SHIFT:  # a centre sample of 0 is taken for unset
                findings.notes.append("Its spokes start at the centre of k-space.")
                continue
            findings.warnings.append(
                f"Its header puts the echo at sample {stated}, but the signal peaks at sample {peak}"
                + (", which is taken for the centre." if moved else ". The readout may be asymmetric, or reversed.")
            )
