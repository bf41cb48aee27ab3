"""Slice geometry of a Pulseq scan: where its image lies in the patient.

Siemens' interpreter turns a sequence by [0 -1 0; -1 0 0; 0 0 -1] (Pulseq's autoLabel.m), so its x, y and z gradients
run against the protocol's readout, phase and slice directions. Those are the directions that a readout's `place` holds.
The image's axes run against its gradients, so they are the opposite of a product sequence's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role
from mrirecon.data.formats.raw.sequence import PulseqSequence
from mrirecon.data.formats.raw.sequence_matching import Match

_DIRECTION_OF = [2, 3, 1]  # the sequence's x, y and z are a readout's y, x and z directions
_LEAST_SHIFT = 1e-4  # metres
_THICKEST = 400  # millimetres; more was defined in those, and not in metres
_EXPLAINED, _ALIKE = 0.99, 0.005
_SAME_K = 0.05  # cycles per metre


def untilted(sequence: PulseqSequence, events: np.ndarray) -> PulseqSequence:
    """An oblique slice or slab in its own axes, which are those of its `FOV`. `events` are its readouts."""
    rotations = sequence.extensions.rotations
    turns = None if rotations is None else rotations[sequence.timeline.readouts["block"][events]]
    if turns is not None and np.ptp(turns, axis=0).max() < _ALIKE:
        return replace(sequence, timeline=sequence.timeline.along(turns[0]), axes=turns[0])
    selecting = sequence.excited_by["gradient"][events]
    if not (lengths := np.linalg.norm(selecting, axis=1, keepdims=True)).all():
        return sequence
    normals = selecting / lengths * np.sign(selecting[np.arange(len(events)), np.abs(selecting).argmax(1), None])
    ends = sequence.timeline.paths[sequence.lengths.cumsum()[events] - 1]
    across = np.einsum("ea,pea->pe", normals, sequence.starts[events] + np.stack([0 * ends, ends]))
    if np.abs(across - across.mean()).max() > _ALIKE * np.abs(ends).max():  # it is encoded along them too
        return sequence
    if (1 - np.abs(normals @ normals[0])).max() > _ALIKE:
        raise DataError("its slices lie in several directions, as in a localiser. Acquire each as a scan of its own.")
    if normals[0].max() > 1 - _ALIKE**2:
        return sequence
    from scipy.spatial.transform import Rotation

    nearest = np.eye(3)[2 - np.argmin(sequence.field_of_view[::-1])]  # the thinnest, or else z
    axes = Rotation.align_vectors(normals[:1], nearest[None])[0].as_matrix()
    return replace(sequence, timeline=sequence.timeline.along(axes), axes=axes)


def place_in_patient(
    readouts: Readouts,
    match: Match,
    sequence: PulseqSequence,
    order: Sequence[int],
    is_volume: bool,
    findings: Findings,
) -> float:
    """Set each row's `place`, for an image along the sequence's axes `order`. Returns a slice's millimetres, or 0."""
    table, events = readouts.table, match.events
    gradients, shift = sequence.axes.T @ table["place"][:, _DIRECTION_OF], _receiver_shift(sequence, events)
    encoded = np.isin(range(3), order[0 if is_volume else 1 :])
    offsets = np.round(1000 * np.where(encoded, shift, sequence.slice_centres[events]), 2)
    table["place"][match.rows, 0] += np.einsum("ra,rap->rp", offsets, gradients[match.rows])
    table["place"][:, 1:] = readouts.direction * gradients[:, order]
    if reason := _why_unknown(sequence, events):
        table["place"][:, 1:] = 0
        findings.notes.append(f"Its sequence {reason}, so the images are given no position.")
    elif (length := np.linalg.norm(shift * encoded)) > _LEAST_SHIFT:
        findings.warnings.append(
            f"The frequency and phase offsets of its readouts move the field of view by {1000 * length:.1f} mm. Its "
            "position follows Pulseq's specification, and that sign was never checked on a scanner."
        )
    gaps = np.diff(np.unique(np.round(1000 * sequence.height[events], 1)))
    spacing, thickness = (
        float(np.median(gaps)) if len(gaps) else 0.0,
        1000 * sequence.metres("SliceThickness")[:1].sum(),
    )
    thickness /= 1000 if thickness > _THICKEST else 1
    has_position = table["place"][match.rows, 1:].any()
    return 0 if is_volume else (thickness or spacing) if has_position else (spacing or thickness)


def forget_directions(readouts: Readouts, findings: Findings) -> None:
    """Without its sequence, a scan's directions are the protocol's only if it was labelled for the scanner's images."""
    if readouts.table["place"][:, 1:].any() and not readouts.with_role(Role.IMAGE)["reversed"].all():
        readouts.table["place"][:, 1:] = 0
        findings.notes.append("Only its sequence tells which way a Pulseq scan's axes run, so it is given no position.")


def _why_unknown(sequence: PulseqSequence, events: np.ndarray) -> str:
    if (mapping := str(sequence.definitions.get("OrientationMapping", "TRA"))).upper() != "TRA":
        return f"defines OrientationMapping {mapping}, whose directions are not published"
    if exempt := [name for name in ("NOROT", "NOPOS") if sequence.label(name)[events].any()]:
        return f"ignores the protocol's slice with {exempt[0]}"
    if sequence.timeline.readouts["modulated"][events].any():
        return "modulates the receiver's phase or offsets it in ppm, which may move the field of view"
    return ""


def _receiver_shift(sequence: PulseqSequence, events: np.ndarray) -> np.ndarray:
    """The FOV shift in metres along x, y and z: by frequency along the readout, and by phase across it."""
    adcs = sequence.timeline.readouts[events]
    shift = np.linalg.lstsq(adcs["gradient"], adcs["frequency"], rcond=1e-3)[0]
    shift *= np.square(adcs["gradient"] @ shift).sum() >= _EXPLAINED * np.square(adcs["frequency"]).sum()
    phases, starts = adcs["phase"] - sequence.excited_by["phase"][events], sequence.starts[events]
    reference = np.linalg.norm(starts, axis=1).argmin()
    alike = np.abs(starts - starts[reference]) < _SAME_K
    for axis in np.flatnonzero(np.abs(adcs["gradient"]).max(0) < 1):
        line = np.delete(alike, axis, 1).all(1) & (sequence.height[events] == sequence.height[events][reference])
        _, distinct = np.unique(np.round(starts[line, axis] / _SAME_K), return_index=True)
        steps, turns = (np.diff(values[line][distinct]) for values in (starts[:, axis], phases))
        if len(steps) > 2 and abs(turn := np.exp(1j * turns[steps < 1.5 * steps.min()]).mean()) > _EXPLAINED:
            shift[axis] = np.angle(turn) / (2 * np.pi * steps.min())
    return shift
