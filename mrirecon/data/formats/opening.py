"""Opening a k-space file, by the reader of its format."""

from dataclasses import dataclass, replace
from pathlib import Path

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.arrays.content import recentre
from mrirecon.data.formats.arrays.hdf5 import open_hdf5, patient_key
from mrirecon.data.formats.arrays.scans import open_array
from mrirecon.data.formats.binning import FrameOptions, binned
from mrirecon.data.formats.companions import with_companions
from mrirecon.data.formats.detect import Format, detect
from mrirecon.data.formats.foreign import foreign_format, is_scan_archive
from mrirecon.data.formats.guards import FileSource
from mrirecon.data.formats.options import OF_ANY_SCAN, ReadOptions
from mrirecon.data.formats.raw.fastmri import is_fastmri, open_fastmri
from mrirecon.data.formats.raw.fastmri_body import is_breast
from mrirecon.data.formats.raw.ismrmrd import ismrmrd_groups, open_ismrmrd
from mrirecon.data.formats.raw.skm_tea import is_skm_tea, open_skm_tea
from mrirecon.data.formats.raw.twix import open_twix
from mrirecon.data.source import SourceInfo


def open_scans(path: Path, options: ReadOptions, frames: FrameOptions | None = None) -> FileSource:
    """The scans of a k-space file of any format."""
    kind = detect(path)
    rest = replace(options, centred=None)
    known = open_twix(path, rest) if kind is Format.TWIX else kind is Format.HDF5 and _open_known_layout(path, rest)
    source = binned(known or open_array(path, kind, options), frames or FrameOptions())
    source = _with_centring(source, options) if known else source
    if kind is Format.HDF5 and source.info.subject is None:  # fastMRI's files, when read as plain arrays
        with open_hdf5(path) as file:
            source.info = replace(source.info, subject=patient_key(file))
    return with_companions(source, options)


@dataclass
class Recentred(FileSource):
    info: SourceInfo
    source: FileSource

    def load(self, index: int) -> Scan:
        scan, centred = self.source.load(index), self.info.centred or ()
        measured = scan.acquired
        calibration = None if measured.calibration is None else recentre(measured.calibration, centred)
        return replace(
            scan, acquired=replace(measured, kspace=recentre(measured.kspace, centred), calibration=calibration)
        )


def _with_centring(source: FileSource, options: ReadOptions) -> FileSource:
    """A header says where the centre of k-space lies, but not whether every other line has the opposite sign."""
    if options.centred is None:
        source.info = replace(source.info, centred=("both",))
        return source
    measured = source.load(0).acquired
    centred = options.centring(len(measured.shape)) or ()
    if measured.mask is None or not set(centred) <= {"both", "kspace"}:
        raise ConfigError("with a header, dataset.centred is for Cartesian scans, and takes only both or kspace.")
    return Recentred(replace(source.info, centred=centred), source)


def _open_known_layout(path: Path, options: ReadOptions) -> FileSource | None:
    """A `dataset.key` that names an array makes any HDF5 file a generic one."""
    with open_hdf5(path) as file:
        groups, fastmri, skm_tea = ismrmrd_groups(file), is_fastmri(file), is_skm_tea(file)
        described = is_breast(file) and options.axes is not None
    if groups and (options.key is None or options.key.strip("/") in groups):
        return open_ismrmrd(path, options)
    if options.key is None and not (fastmri or skm_tea) and is_scan_archive(path):
        raise DataError(f"it is {foreign_format(path)}. If it was converted already, name its array with dataset.key.")
    if options.key is not None or described or not (fastmri or skm_tea):
        return None
    options.allow_only(OF_ANY_SCAN, f"{'a fastMRI' if fastmri else 'an SKM-TEA'} file, unless dataset.key is set,")
    return open_fastmri(path) if fastmri else open_skm_tea(path)
