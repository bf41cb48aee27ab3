"""A size that a file declares is held against the file, or the scan, before anything is made of it."""

import re

import h5py
import numpy as np
import pydicom
import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, RLELossless
from scan_files import header_xml, open_one, refusal, write_dicom, write_ismrmrd
from test_pulseq import KSPACE, write_scan, write_sequence

from mrirecon.core.errors import DataError


@pytest.mark.parametrize("packing", ["plain", "deflated", "compressed"])
def test_a_dicom_file_has_no_more_frames_than_pixels(tmp_path, packing):
    path = write_dicom(tmp_path / "a.dcm", np.random.default_rng(0).integers(1, 1000, (3, 32, 32)))
    image = pydicom.dcmread(path)
    if packing == "compressed":
        image.compress(RLELossless)
    elif packing == "deflated":
        image.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian
    image.save_as(path)
    assert open_one(path).info.count == 3
    for count in (4, 999_999):
        image.NumberOfFrames = count
        image.save_as(path)
        assert f"declares {count} frames, but has pixels for 3" in refusal(path)


@pytest.mark.parametrize(
    ("pattern", "changed", "said"),
    [
        (r"(\[ADC\]\n\d+) 32", r"\1 1000000", "32000000 samples in all, but the scan has only 1024"),
        (r"num_samples \d+", "num_samples 100000000", "far more than it can hold"),
    ],
)
def test_a_sequence_is_not_traced_if_it_is_too_long(tmp_path, monkeypatch, pattern, changed, said):
    sequence = write_sequence(tmp_path / "scan.seq", [{"line": line} for line in range(32)])
    sequence.write_text(re.sub(pattern, changed, sequence.read_text(), count=1))
    monkeypatch.delattr("pypulseq.Sequence.calculate_kspace")
    assert said in refusal(write_scan(tmp_path / "scan.dat", KSPACE.transpose(2, 0, 1)))


@pytest.mark.parametrize("names", [["kspace"], ["kspace", "reconstruction_rss"]])
def test_hdf5_values_that_were_never_written_are_not_made_up(tmp_path, names):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name in names:
            shape = (2, 4, 2048, 2048) if name == "kspace" else (2, 32, 32)
            file.create_dataset(name, shape, np.complex64, chunks=True)
    axes = {} if len(names) > 1 else {"axes": ["slice", "coil", "y", "x"]}
    with pytest.raises(DataError, match=r"a\.h5.*declares 2 × 4 × 2048 × 2048 values"):
        open_one(path, **axes).read(0)


def test_nor_are_ismrmrd_acquisitions(tmp_path):
    path = write_ismrmrd(tmp_path / "a.h5", header_xml((32, 32), (32, 32)), [{"data": KSPACE[..., 0]}])
    with h5py.File(path, "a") as file:
        file["dataset/data"].resize((300_000,))
    assert "declares 300000 values" in refusal(path)
