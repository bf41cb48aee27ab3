"""Vendor formats that are recognised but not read (Bruker, GE, Philips, MRD 2), and the converter for each."""

import re
from pathlib import Path

_BRUKER = (
    "Bruker ParaVision data. Convert it to ISMRMRD with bruker_to_ismrmrd (github.com/ismrmrd/bruker_to_ismrmrd), or "
    "read it with the brukerapi package and save its k-space as a NumPy array"
)
_PHILIPS_RAW = "Philips raw data. Convert it to ISMRMRD with philips_to_ismrmrd (github.com/ismrmrd/philips_to_ismrmrd)"
_PHILIPS_LIST = (
    "a Philips .data/.list export. Read it with GPI's Philips reader, and save its k-space as an array; or "
    "export .raw/.lab/.sin, and convert that with philips_to_ismrmrd"
)
_PHILIPS_IMAGES = "a Philips PAR/REC image. Convert it to NIfTI with nibabel's parrec2nii"
_GE = (
    "GE raw data (a P-file or ScanArchive). Convert it to ISMRMRD with ge_to_ismrmrd "
    "(github.com/ismrmrd/ge_to_ismrmrd), which needs GE's Orchestra"
)
_MRD_2 = (
    "a stream of MRD version 2. Convert it to ISMRMRD with mrd_to_ismrmrd (github.com/ismrmrd/mrd), and then "
    "ismrmrd_stream_to_hdf5"
)

_BRUKER_FILES = r"fid|ser|2dseq|rawdata\.job\d+|acqp|method|visu_pars"
_BY_SUFFIXES = (
    ((".raw", ".lab", ".sin"), _PHILIPS_RAW),
    ((".data", ".list"), _PHILIPS_LIST),
    ((".rec", ".par"), _PHILIPS_IMAGES),
)


def foreign_format(path: Path) -> str | None:
    """What a file is, and how to convert it, as words that follow "it is"."""
    with path.open("rb") as file:
        start = file.read(4096)
    name, suffix = path.name.lower(), path.suffix.lower()
    if start.startswith(b"yardl"):
        return _MRD_2
    if re.fullmatch(_BRUKER_FILES, name) or re.match(rb"##TITLE=.*\s+##JCAMP", start):
        return _BRUKER
    if re.fullmatch(r"p\d{5}.*\.7(\.\w+)?|.*\.7", name) or b"GE_MED_NMR" in start or is_scan_archive(path):
        return _GE
    for suffixes, advice in _BY_SUFFIXES:
        found = [ending for ending in suffixes if any(path.with_suffix(e).is_file() for e in (ending, ending.upper()))]
        if suffix in suffixes and (len(found) > 1 or suffix in (".lab", ".sin", ".rec")):
            return advice
    return None


def is_scan_archive(path: Path) -> bool:
    """Whether this is a GE ScanArchive, by its name, which its conversions often keep."""
    return path.name.lower().startswith("scanarchive") and path.suffix.lower() == ".h5"
