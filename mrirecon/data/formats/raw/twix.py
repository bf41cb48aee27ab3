"""Siemens raw data (twix .dat) of software lines VB to XA, through twixtools."""

import contextlib
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.detect import Format, stem
from mrirecon.data.formats.guards import FileSource, import_extra
from mrirecon.data.formats.options import RADIAL_KEYS, ReadOptions
from mrirecon.data.formats.raw.cartesian import Encoding, open_raw_cartesian
from mrirecon.data.formats.raw.radial import open_raw_radial, stated_spokes
from mrirecon.data.formats.raw.readouts import READOUT, Readouts, Role, whitening_from_noise
from mrirecon.data.source import SourceInfo

_NOT_IMAGING = {
    "RTFEEDBACK",
    "HPFEEDBACK",
    "REFPHASESTABSCAN",
    "PHASESTABSCAN",
    "PHASCOR",
    "RETRO_DUMMYSCAN",
    "noname60",
}
_CARTESIAN, _THREE_DIMENSIONAL, _INTEGRATED_REFERENCE = 1, 4, 2  # of ucTrajectory, ucDimension and ucRefScanMode
_CUT_SHORT = "it is cut short or damaged: the measurement does not reach its end mark. Copy it again."


@dataclass
class Blocks(Readouts):
    path: Path
    multi_measurement: bool
    table: np.ndarray

    def fetch(self, rows: np.ndarray) -> list[np.ndarray]:
        with self.path.open("rb") as file:
            return [_block_at(file, int(address), self.multi_measurement).data for address in rows["address"]]


def _block_at(file: BinaryIO, address: int, multi_measurement: bool) -> Any:
    file.seek(address)
    return import_extra("twixtools.mdb", "twix").Mdb(file, multi_measurement)


def open_twix(path: Path, options: ReadOptions) -> FileSource:
    """The last measurement is the scan. Those before it are adjustments, of which only the noise is used."""
    options.allow_only(["maps", *RADIAL_KEYS], "a twix file")
    twixtools = import_extra("twixtools", "twix")
    with path.open("rb") as file:
        multi_measurement, _ = twixtools.helpers.idea_version_check(file)
        starts = [0]
        if multi_measurement:
            directory = np.fromfile(file, twixtools.hdr_def.MultiRaidFileHeader, count=1)[0]
            starts = directory["entry"]["off_"][: directory["hdr"]["count_"]].tolist()
        file.seek(starts[-1])
        with contextlib.redirect_stdout(io.StringIO()):
            protocol = twixtools.twixprot.parse_twix_hdr(file)
        if "sKSpace" not in protocol.get("MeasYaps", {}):
            raise DataError("its protocol is cut short or damaged. Copy it again.")
        table = _table(file, starts[-1], multi_measurement, protocol["MeasYaps"])
        for start in reversed(starts[:-1]):
            if not (table["role"] == Role.NOISE).any():
                earlier = _table(file, start, multi_measurement, protocol["MeasYaps"])
                table = np.concatenate([earlier[earlier["role"] == Role.NOISE], table])
    readouts = Blocks(path, bool(multi_measurement), table)
    imaging = readouts.with_role(Role.IMAGE)
    whitening = whitening_from_noise(readouts, options)
    info, encoding = SourceInfo(stem(path), str(Format.TWIX), 0, (path,)), _encoding(protocol)
    if options.radial or protocol["MeasYaps"]["sKSpace"].get("ucTrajectory", _CARTESIAN) != _CARTESIAN:
        if options.angle_step is not None and options.oversampling is None:
            options = replace(options, oversampling=1 / encoding.kept[1])
        pixel = encoding.field_of_view[1] / encoding.output[1]
        locate = stated_spokes(info, readouts, options)
        return open_raw_radial(info, readouts, locate, whitening, encoding.field_of_view[0], pixel)
    options.refuse(RADIAL_KEYS, "a Cartesian scan")
    if any(np.ptp(imaging["reversed"][imaging["echo"] == echo].astype(int)) for echo in np.unique(imaging["echo"])):
        raise DataError("it is an EPI scan, which needs a regridding and ghost correction that mrirecon does not have.")
    return open_raw_cartesian(info, readouts, encoding, whitening)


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


def _table(file: BinaryIO, start: int, multi_measurement: bool, settings: dict[str, Any]) -> np.ndarray:
    integrated = settings.get("sPat", {}).get("ucRefScanMode") == _INTEGRATED_REFERENCE
    normal = [_first_slice(settings).get("sNormal", {}).get(name, 0) for name in ("dSag", "dCor", "dTra")]
    rows = (_row(block, integrated, normal) for block in _blocks(file, start, multi_measurement))
    return np.fromiter(rows, READOUT)


def _row(block: Any, integrated: bool, normal: list[float]) -> tuple[object, ...]:
    header, flags = block.mdh, set(block.get_active_flags())
    counter, place = header.Counter, header.SliceData.SlicePos
    free_counters = (counter.Set, counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide)
    values = {
        "address": block.mem_pos,
        "role": _role(flags, integrated),
        "reversed": "REFLECT" in flags,
        "coils": header.UsedChannels,
        "samples": header.SamplesInScan,
        "discard": (header.CutOff.Pre, header.CutOff.Post),
        "centre": header.CenterCol or header.SamplesInScan // 2,
        "line": counter.Lin - header.CenterLin,
        "partition": counter.Par - header.CenterPar,
        "view": counter.Lin,
        "position": place.Sag * normal[0] + place.Cor * normal[1] + place.Tra * normal[2],
        "repetition": counter.Rep,
        "set": sum(value << (10 * (5 - order)) for order, value in enumerate(free_counters)) % 2**63,
        "phase": counter.Phs,
        "echo": counter.Eco,
        "slice": counter.Sli,
    }
    return tuple(values[name] for name in READOUT.names or ())


def _role(flags: set[str], integrated: bool) -> int:
    if "NOISEADJSCAN" in flags:
        return Role.NOISE
    if flags & _NOT_IMAGING:
        return 0
    if "PATREFANDIMASCAN" in flags or ("PATREFSCAN" in flags and integrated):
        return Role.IMAGE | Role.CALIBRATION
    return Role.CALIBRATION if "PATREFSCAN" in flags else Role.IMAGE


def _first_slice(settings: dict[str, Any]) -> dict[str, Any]:
    return (settings.get("sSliceArray", {}).get("asSlice") or [{}])[0]


def _encoding(protocol: dict[str, Any]) -> Encoding:
    """The lengths of the scanner's own Fourier transforms give the grid, and its image size the crop."""
    space, geometry = protocol["MeasYaps"]["sKSpace"], _first_slice(protocol["MeasYaps"])

    def number(name: str, default: float) -> float:
        values = (protocol.get(section, {}).get(name) for section in ("Meas", "Config", "Dicom"))
        return next((value for value in values if isinstance(value, int | float) and value > 0), default)

    oversampling = number("flReadoutOSFactor", 2)
    lines = int(number("iPEFTLength", space["lPhaseEncodingLines"]))
    volume = space.get("ucDimension") == _THREE_DIMENSIONAL
    partitions = int(number("i3DFTLength", space["lPartitions"])) if volume else 1
    slices = space.get("lImagesPerSlab", partitions) if volume else 1
    return Encoding(
        (partitions, round(space["lBaseResolution"] * oversampling), lines),
        (min(slices / partitions, 1), 1 / oversampling, min(number("NImageLins", lines) / lines, 1)),
        tuple(geometry.get(name, 0) for name in ("dThickness", "dReadoutFOV", "dPhaseFOV")),
    )
