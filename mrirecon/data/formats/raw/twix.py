"""Siemens raw data (twix .dat) of software lines VB to XA, through twixtools."""

import contextlib
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.detect import Format, stem
from mrirecon.data.formats.guards import FileSource, import_extra
from mrirecon.data.formats.options import OF_ANY_SCAN, RADIAL_KEYS, ReadOptions
from mrirecon.data.formats.raw.cartesian import Encoding, open_raw_cartesian
from mrirecon.data.formats.raw.pulseq import find_sequence, open_by_readouts, open_by_sequence
from mrirecon.data.formats.raw.radial import Slab, open_raw_radial, stated_spokes
from mrirecon.data.formats.raw.readouts import MULTIBAND, Findings, Role
from mrirecon.data.formats.raw.sequence_geometry import forget_directions
from mrirecon.data.formats.raw.series import check_declared, separate_positions
from mrirecon.data.formats.raw.twix_protocol import BLADE, CARTESIAN, Protocol
from mrirecon.data.formats.raw.twix_readouts import BLADES, TwixReadouts, read_table, settle_gains, settle_signs
from mrirecon.data.source import SourceInfo


def open_twix(path: Path, options: ReadOptions) -> FileSource:
    options.allow_only([*OF_ANY_SCAN, "align", "sequence", "domain", *RADIAL_KEYS], "a twix file")
    findings, info = Findings(), SourceInfo(stem(path), str(Format.TWIX), 0, (path,))
    protocol, readouts, own = _read(path, findings)
    info = replace(info, dwell_time=protocol.dwell_time)
    readouts.settle_times(protocol.echo_times)
    settle_gains(readouts, protocol, findings)
    settle_signs(readouts, findings)
    if sequence := find_sequence(path, options):
        return open_by_sequence(info, readouts, own, sequence, options, findings, protocol.signature)
    kind, encoding = protocol.setting("sKSpace.ucTrajectory", CARTESIAN), protocol.encoding()
    if kind == BLADE or protocol.setting("sSliceAcceleration.lMultiBandFactor") > 1:
        raise DataError(BLADES if kind == BLADE else MULTIBAND)
    separate_positions(readouts, findings)
    if protocol.is_pulseq:
        forget_directions(readouts, findings)
    is_stock = protocol.is_pulseq and not _describes(encoding, readouts)
    check_declared(readouts, {} if is_stock else protocol.counts, findings)
    if options.radial or kind != CARTESIAN:
        if options.angle_step is not None and options.oversampling is None:
            options = replace(options, oversampling=1 / encoding.kept[1])
        span = 0 if is_stock else encoding.field_of_view[1]
        span /= 1 if options.trajectory else encoding.kept[1] * (options.oversampling or 1)
        slab = Slab(encoding.matrix[0], encoding.output[0], encoding.field_of_view[0] / encoding.output[0])
        spokes = stated_spokes(info, readouts, options, slab, findings)
        return open_raw_radial(info, readouts, spokes, options, slab, field_of_view=(span, span), findings=findings)
    if is_stock:
        return open_by_readouts(info, readouts, options, findings)
    readouts.table["stray"] = readouts.has(Role.IMAGE) & (readouts.table["view"] >= encoding.matrix[2])
    if protocol.derived("alRegridMode", 1) > 1:
        findings.warnings.append(
            "It is sampled on the gradient's ramps, and is not regridded. Expect a distorted image."
        )
    return open_raw_cartesian(info, readouts, encoding, options, findings)


def _read(path: Path, findings: Findings) -> tuple[Protocol, TwixReadouts, np.ndarray]:
    """The last measurement is the scan, and its rows are returned too. Of those before it, only the noise is used."""
    twixtools = import_extra("twixtools", "twix")
    with path.open("rb") as file:
        multi_measurement, _ = twixtools.helpers.idea_version_check(file)
        starts = [0]
        if multi_measurement:
            directory = np.fromfile(file, twixtools.hdr_def.MultiRaidFileHeader, count=1)[0]
            starts = directory["entry"]["off_"][: directory["hdr"]["count_"]].tolist()
        file.seek(starts[-1])
        with contextlib.redirect_stdout(io.StringIO()):
            protocol = Protocol(twixtools.twixprot.parse_twix_hdr(file))
        if "sKSpace" not in protocol.sections.get("MeasYaps", {}):
            raise DataError("its protocol is cut short or damaged. Copy it again.")
        table = read_table(file, starts[-1], multi_measurement, protocol, findings=findings)
        count = len(table)
        for start in reversed(starts[:-1]):
            if not (table["role"] == Role.NOISE).any():
                earlier = read_table(file, start, multi_measurement, protocol, findings=None)
                table = np.concatenate([earlier[earlier["role"] == Role.NOISE], table])
    return protocol, TwixReadouts(path, bool(multi_measurement), table), np.arange(len(table) - count, len(table))


def _describes(encoding: Encoding, readouts: TwixReadouts) -> bool:
    """Whether Pulseq's interpreter filled the protocol in, as it does for a sequence with labels."""
    rows = readouts.with_role(Role.IMAGE)
    has_centre = len(rows) and (rows["line"] != rows["view"]).any()
    return bool(has_centre and rows["view"].max() < encoding.matrix[2] and rows["samples"].max() == encoding.matrix[1])
