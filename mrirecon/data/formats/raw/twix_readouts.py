"""The readouts of a Siemens measurement, and what each of their flags and counters is taken to mean."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import import_extra
from mrirecon.data.formats.raw.readouts import COUNTERS, MULTIBAND, READOUT, TICK, Findings, Readouts, Role, groups_of
from mrirecon.data.formats.raw.series import example_scan, split_into_scans
from mrirecon.data.formats.raw.twix_protocol import Protocol

# The flags that are named nowhere here only steer the scanner's own reconstruction, or mark a first or last readout.
_STABILISATION = {"REFPHASESTABSCAN", "PHASESTABSCAN"}
_MULTIBAND = {"SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR"}
_MONITORING = {"RTFEEDBACK", "HPFEEDBACK", "RETRO_DUMMYSCAN", "CT_NORMALIZE", "B1_CONTROLLOOP", "MDH_VOP", "noname60"}
BLADES = "it is a BLADE scan, whose rotated blocks of lines mrirecon cannot place."
_REFUSED = {"2NDHADAMARPULSE": MULTIBAND, "FIRST_SCAN_IN_BLADE": BLADES}
_WARNED = {
    "SCANSCALEFACTOR": "Some of its readouts are marked for a scale factor that the file does not hold.",
    "RETRO_LASTPHASE": "It is gated retrospectively. Its frames are as counted, unless dataset.cardiac_phases is set.",
}
_CUT_SHORT = "it is cut short or damaged: the measurement does not reach its end mark. Copy it again."


@dataclass
class TwixReadouts(Readouts):
    path: Path
    multi_measurement: bool
    table: np.ndarray
    direction: int = -1

    def fetch(self, rows: np.ndarray) -> list[np.ndarray]:
        with self.path.open("rb") as file:
            return [_block_at(file, int(address), self.multi_measurement).data for address in rows["address"]]


def _block_at(file: BinaryIO, address: int, multi_measurement: bool) -> Any:
    file.seek(address)
    return import_extra("twixtools.mdb", "twix").Mdb(file, multi_measurement)


def _blocks(file: BinaryIO, start: int, multi_measurement: bool) -> Iterator[Any]:
    """One block at a time: twixtools' own loop keeps them all, and passes over a missing end."""
    length = file.seek(0, io.SEEK_END)
    file.seek(start)
    address = start + int.from_bytes(file.read(4), "little")
    while address < length:
        try:
            block = _block_at(file, address, multi_measurement)
        except ValueError as error:
            raise DataError(_CUT_SHORT) from error
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len == 0 or not (block.is_flag_set("SYNCDATA") or block.mdh.UsedChannels):
            break
        if not block.is_flag_set("SYNCDATA"):
            yield block
        address += int(block.dma_len)
    raise DataError(_CUT_SHORT)


def read_table(
    file: BinaryIO, start: int, multi_measurement: bool, protocol: Protocol, findings: Findings | None
) -> np.ndarray:
    """The table of readouts. Without `findings` flags are not checked, as for an adjustment's noise scan."""
    integrated, normal = protocol.integrated_reference, protocol.normal
    anywhere, imaging, kinds = set[str](), set[str](), set[tuple[object, ...]]()

    def rows() -> Iterator[tuple[object, ...]]:
        for block in _blocks(file, start, multi_measurement):
            flags = set(block.get_active_flags())
            values = _row(block, flags, _role(flags, integrated), normal)
            anywhere.update(flags)
            if values["role"] & Role.IMAGE:
                imaging.update(flags)
                kinds.add((values["slice"], block.mdh.CoilSelect, "SWAPPED" in flags))
            yield tuple(values[name] for name in READOUT.names or ())

    table = np.fromiter(rows(), READOUT)
    table["place"][:, 0] += protocol.table_offset
    if findings is not None:
        if refused := imaging & _REFUSED.keys():
            raise DataError(_REFUSED[min(refused)])
        if len(kinds) > len({kind[0] for kind in kinds}):
            raise DataError("the readouts of one slice differ in their coil selection, or swap readout and phase.")
        findings.warnings += [text for flag, text in _WARNED.items() if flag in imaging]
        if anywhere & _MULTIBAND:
            findings.warnings.append(
                "It has reference lines for simultaneous multi-slice (multiband) imaging, which were left out. If its "
                "slices were excited together, they lie on top of each other."
            )
        if anywhere & _STABILISATION:
            findings.notes.append("Its readouts for phase stabilisation are not applied.")
    return table


def _row(block: Any, flags: set[str], role: int, normal: list[float]) -> dict[str, Any]:
    header = block.mdh
    counter, position = header.Counter, [getattr(header.SliceData.SlicePos, name) for name in ("Sag", "Cor", "Tra")]
    free_counters = (counter.Set, counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide)
    return {
        "address": block.mem_pos,
        "role": role,
        "reversed": "REFLECT" in flags,
        "negated": "SIGNREV" in flags,
        "other_gain": "RAWDATACORRECTION" in flags,
        "stray": False,
        "coils": header.UsedChannels,
        "samples": header.SamplesInScan,
        "discard": (header.CutOff.Pre, header.CutOff.Post),
        "centre": header.CenterCol or header.SamplesInScan // 2,
        "line": int(counter.Lin) - int(header.CenterLin),
        "partition": int(counter.Par) - int(header.CenterPar),
        "other_centre": (0, 0),
        "view": counter.Lin,
        "average": counter.Ave,
        "segment": counter.Seg,
        "position": sum(along * part for along, part in zip(position, normal, strict=True)),
        "place": [position, *_directions(*map(float, header.SliceData.Quaternion))],
        "time": TICK * header.TimeStamp,
        "since_trigger": TICK * header.PMUTimeStamp,
        "echo_time": 0,
        "repetition": counter.Rep,
        "set": sum(int(value) << (10 * (5 - order)) for order, value in enumerate(free_counters)) % 2**63,
        "phase": counter.Phs,
        "echo": counter.Eco,
        "slice": counter.Sli,
    }


@lru_cache(maxsize=256)
def _directions(scalar: float, *vector: float) -> list[list[float]]:
    """Those of the image's z, y and x. The quaternion turns (phase, readout, slice) into the patient's axes.

    The scanner makes its images by the forward transform, so ours run the other way along each axis.
    """
    if not abs(np.hypot(scalar, np.linalg.norm(vector)) - 1) < 0.01:
        return [[0.0] * 3] * 3
    axes = np.eye(3)[::-1]
    return (-(axes + 2 * np.cross(vector, np.cross(vector, axes) + scalar * axes))).tolist()


def _role(flags: set[str], integrated: bool) -> int:
    if "NOISEADJSCAN" in flags:
        return Role.NOISE
    if flags & (_STABILISATION | _MULTIBAND | _MONITORING):
        return 0
    if "PHASCOR" in flags:
        return 0 if "PATREFSCAN" in flags and not integrated else Role.PHASE
    if "PATREFANDIMASCAN" in flags or ("PATREFSCAN" in flags and integrated):
        return Role.IMAGE | Role.CALIBRATION
    return Role.CALIBRATION if "PATREFSCAN" in flags else Role.IMAGE


def settle_gains(readouts: TwixReadouts, protocol: Protocol, findings: Findings) -> None:
    """Raw data correction: where only some lines were received at another gain, bring those to that of the rest."""
    rows = readouts.with_role(Role.IMAGE | Role.CALIBRATION)
    count = int(rows["other_gain"].sum())
    if 0 < count < len(rows):
        readouts.gains = protocol.gains(int(rows["coils"][0]))
        if readouts.gains is None:
            findings.warnings.append(
                f"{count} lines are marked for raw data correction, and the protocol lacks its factors. If they were "
                "received at another gain, the image is blurred or its edges are enhanced."
            )
        else:
            findings.notes.append(f"Applied the raw data correction to {count} lines of another receiver gain.")


def settle_signs(readouts: TwixReadouts, findings: Findings) -> None:
    """Sign reversal: marked readouts are negated if that makes them agree with their neighbours and repeats."""
    table = readouts.table
    marked = table["negated"].copy()
    table["negated"] = False
    if not marked[readouts.has(Role.IMAGE)].any():
        return
    rows = example_scan(split_into_scans(readouts))
    rows = rows[np.argsort(groups_of(*(rows[name] for name in (*COUNTERS, "partition", "line"))), kind="stable")]
    borders = np.flatnonzero(
        np.diff(np.isin(rows["address"], table["address"][marked])) & (np.diff(rows["samples"]) == 0)
    )
    if len(borders):
        pairs = zip(readouts.forwards(rows[borders]), readouts.forwards(rows[borders + 1]), strict=True)
        negate = sum(np.vdot(first.astype(np.complex128), second).real for first, second in pairs) < 0
        table["negated"] = marked & negate
        findings.warnings.append(
            "Some of its readouts are marked for sign reversal, and "
            + ("were negated." if negate else "were left as they are, since they agree with the others.")
        )
