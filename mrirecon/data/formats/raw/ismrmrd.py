"""ISMRMRD (MRD) files: an XML header and a list of acquisitions, in HDF5."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.arrays.hdf5 import open_hdf5, text_of
from mrirecon.data.formats.detect import stem
from mrirecon.data.formats.guards import FileSource
from mrirecon.data.formats.options import OF_ANY_SCAN, RADIAL_KEYS, ReadOptions, choices
from mrirecon.data.formats.raw.cartesian import Encoding, open_raw_cartesian
from mrirecon.data.formats.raw.ismrmrd_header import EncodingHeader, parse_header
from mrirecon.data.formats.raw.ismrmrd_readouts import read_acquisitions
from mrirecon.data.formats.raw.ismrmrd_trajectory import leaves_the_grid, sample_of_points, stored_trajectory
from mrirecon.data.formats.raw.lines import usual_step
from mrirecon.data.formats.raw.pulseq import find_sequence, open_by_readouts, open_by_sequence
from mrirecon.data.formats.raw.radial import Slab, open_raw_radial, stated_spokes
from mrirecon.data.formats.raw.readouts import EPI, MULTIBAND, Findings, Readouts, Role
from mrirecon.data.formats.raw.sequence_geometry import forget_directions
from mrirecon.data.formats.raw.series import check_declared, split_into_scans
from mrirecon.data.source import SourceInfo

_FOLDED = 1.4  # an image's field of view this much wider than the encoded one is that of a SENSE scan


def ismrmrd_groups(file: h5py.File) -> list[str]:
    """The groups that hold a header and acquisitions. Nearly always there is one, named `dataset`."""
    groups = {name: item for name in file if isinstance(item := file.get(name), h5py.Group) and "xml" in item}
    records = {name: group.get("data") for name, group in groups.items()}
    return [name for name, data in records.items() if isinstance(data, h5py.Dataset) and data.dtype.names]


def open_ismrmrd(path: Path, options: ReadOptions) -> FileSource:
    options.allow_only([*OF_ANY_SCAN, "key", "align", "sequence", "domain", *RADIAL_KEYS], "an ISMRMRD file")
    findings, info = Findings(), SourceInfo(stem(path), "ISMRMRD", 0, (path,))
    with open_hdf5(path) as file:
        groups = ismrmrd_groups(file)
        group = options.key.strip("/") if options.key else groups[0]
        if options.key is None and len(groups) > 1:
            raise DataError(f"it holds several scans. Choose with {choices('key', groups)}.")
        header = parse_header(text_of(file[group]["xml"]))
        readouts = read_acquisitions(path, group, file[group]["data"], header, findings)
    main, info = header.encodings[0], replace(info, dwell_time=readouts.dwell_time)
    if sequence := find_sequence(path, options):
        return open_by_sequence(info, readouts, np.arange(len(readouts.table)), sequence, options, findings)
    if main.trajectory == "epi" or main.bands > 1:
        raise DataError(EPI if main.trajectory == "epi" else MULTIBAND)
    split_into_scans(readouts)
    points = sample_of_points(readouts)
    if header.is_pulseq and header.is_siemens:
        forget_directions(readouts, findings)
    if main.trajectory == "cartesian" and not options.radial and leaves_the_grid(points):
        findings.warnings.append("Its header calls it Cartesian, but its stored trajectory is not. That one is used.")
    elif main.trajectory == "cartesian" and not options.radial:
        is_stock = header.is_pulseq or (main.encoded.matrix[0], main.recon.matrix[0]) == (2, 1)
        if is_stock and not _describes(main, readouts):
            return open_by_readouts(info, readouts, options, findings)
        _check_limits(readouts, main, findings)
        return open_raw_cartesian(info, readouts, _cartesian_encoding(main), options, findings)
    check_declared(readouts, main.counts, findings)
    encoded, recon = main.encoded, main.recon
    has_depth = min(encoded.pixel[0], recon.pixel[0]) > 0
    kept = round(recon.field_of_view[0] / encoded.pixel[0]) if has_depth else recon.matrix[0]
    slab = Slab(encoded.matrix[0], kept, encoded.pixel[0] if encoded.matrix[0] > 2 else recon.pixel[0])
    if options.radial or not points.size:
        spokes = stated_spokes(info, readouts, options, slab, findings)
        span = max(encoded.field_of_view[1] / (options.oversampling or 1), recon.field_of_view[1])
        span = recon.field_of_view[1] if options.trajectory else span
        return open_raw_radial(info, readouts, spokes, options, slab, field_of_view=(span, span), findings=findings)
    own = stored_trajectory(readouts, points, main, options)
    return open_raw_radial(
        info, readouts, own, options, slab, field_of_view=own.field_of_view, findings=findings, turned=True
    )


def _describes(header: EncodingHeader, readouts: Readouts) -> bool:
    """Whether the matrix and the limits are those of these readouts."""
    rows = readouts.with_role(Role.IMAGE)
    in_limits = not rows["stray"].any() and np.ptp(rows["view"]) and rows["view"].max() < header.encoded.matrix[2]
    return bool(in_limits and header.encoded.matrix[1] / 2 < rows["samples"].max() <= header.encoded.matrix[1])


def _check_limits(readouts: Readouts, header: EncodingHeader, findings: Findings) -> None:
    views, limits = readouts.with_role(Role.IMAGE)["view"], header.lines
    check_declared(readouts, header.counts, findings)
    absent = limits.last - views.max()  # the first ones are those that partial Fourier leaves out
    if limits.last and np.ptp(views) and absent > max((limits.last - limits.first) / 8, 2 * usual_step(views)):
        findings.warnings.append(
            f"Its header declares the lines {limits.first} to {limits.last}, but it holds {views.min()} to "
            f"{views.max()}. The measurement may have been cut short."
        )
    if header.recon.field_of_view[2] > _FOLDED * header.encoded.field_of_view[2] > 0:
        findings.warnings.append(
            "Its encoded field of view is narrower than the image's, as in a SENSE scan. The image is left folded."
        )


def _cartesian_encoding(header: EncodingHeader) -> Encoding:
    """Oversampling shows in the fields of view; the matrix sizes tell it only where those are missing."""
    encoded, recon = header.encoded, header.recon
    if min(*encoded.field_of_view[1:], *recon.field_of_view[1:]) <= 0:
        kept = [min(new / old, 1) for new, old in zip(recon.matrix, encoded.matrix, strict=True)]
        return Encoding(encoded.matrix, tuple(kept), recon.field_of_view, header.acceleration)
    pairs = list(zip(recon.field_of_view, encoded.field_of_view, strict=True))
    kept = [min(new / old, 1) if min(new, old) > 0 else 1 for new, old in pairs]
    # Fewer lines than the image has (a phase resolution below 100%) are padded, as far as square pixels.
    lines = round(encoded.field_of_view[2] / max(recon.pixel[2], encoded.pixel[1]))
    matrix = (*encoded.matrix[:2], max(encoded.matrix[2], lines))
    return Encoding(matrix, tuple(kept), tuple(min(pair) for pair in pairs), header.acceleration)
