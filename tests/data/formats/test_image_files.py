import pickle

import nibabel
import numpy as np
import pytest
import torch
from pydicom.dataset import Dataset
from scan_files import assert_close, images_of, open_one, write_dicom, write_npy

from mrirecon.core.errors import DataError
from mrirecon.data.formats.images.scans import open_images

VOLUME = np.random.default_rng(0).integers(1, 1000, (3, 10, 8))


def volume_of(stack):
    return torch.stack([stack.read(index) for index in range(stack.info.count)])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "A.NII.GZ"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_slices_equal_nibabels(tmp_path, name, kind):
    image = kind(VOLUME.transpose(1, 2, 0) / 7 - 20, np.diag([0.5, 0.75, 4, 1]), dtype=np.int16)
    nibabel.save(image, written := tmp_path / name.lower())
    expected = nibabel.load(written).get_fdata()
    (stack,) = pickle.loads(pickle.dumps(open_images(str(written.rename(tmp_path / name)))))
    assert_close(stack.read(2), expected[:, :, 2])
    assert_close(volume_of(stack), expected.transpose(2, 0, 1))
    assert (stack.info.name, stack.info.voxel_size, stack.info.simulated) == (name[0], (4, 0.5, 0.75), True)


def test_a_complex_time_series_with_an_empty_slice_becomes_one_coil_scans(tmp_path):
    data = np.stack([VOLUME.transpose(1, 2, 0) * [0, 1, 1]] * 2, -1) * [1, 1j]
    nibabel.save(nibabel.Nifti1Image(data.astype(np.complex64), np.eye(4)), path := tmp_path / "a.nii")
    source = open_one(path)
    assert source.info.count == 6
    assert source.read(0).acquired.fully_sampled
    assert_close(images_of(source.read(4).acquired), 1j * VOLUME[1:2])


def test_dicom_series_are_grouped_sorted_and_anonymous(tmp_path):
    for name, plane in zip(("IM1", "IM2", "IM3"), (2, 0, 1), strict=True):
        write_dicom(tmp_path / name, VOLUME[plane], 4.0 * plane, RescaleSlope=2, RescaleIntercept=1, InstanceNumber=1)
        write_dicom(tmp_path / f"{name}.dcm", VOLUME[plane], -4.0 * plane, series="1.2.4", PatientID="other")
    first, second = open_images(str(tmp_path))
    assert_close(volume_of(first), 2 * VOLUME + 1)
    assert_close(volume_of(second), VOLUME[::-1])
    assert (first.info.name, first.info.voxel_size) == ("series3", (4, 0.5, 0.75))
    assert None is not first.info.subject != second.info.subject
    assert "Secret" not in repr(first) and "ID12345" not in repr(first)


def test_dicom_echoes_are_separate_stacks_and_gaps_are_reported(tmp_path):
    for echo, plane in np.ndindex(2, 3):
        write_dicom(tmp_path / f"{echo}{plane}.dcm", VOLUME[plane] + echo, (0, 4, 12)[plane], EchoNumbers=echo)
    stacks = open_images(str(tmp_path))
    assert [stack.info.name for stack in stacks] == ["series3_1", "series3_2"]
    assert_close(volume_of(stacks[1]), VOLUME + 1)
    assert "may be missing" in stacks[0].info.notes[0]


def test_enhanced_dicom_frames_are_sorted_by_position(tmp_path):
    groups = [Dataset() for _ in range(3)]
    for group, height in zip(groups, (8, 0, 4), strict=True):
        group.PlanePositionSequence = [Dataset()]
        group.PlanePositionSequence[0].ImagePositionPatient = [0, 0, height]
    (stack,) = open_images(str(write_dicom(tmp_path / "a.dcm", VOLUME, PerFrameFunctionalGroupsSequence=groups)))
    assert_close(volume_of(stack), VOLUME[[1, 2, 0]])


def test_a_cut_dicom_file_is_named_whichever_slice_it_is(tmp_path):
    paths = [write_dicom(tmp_path / f"{plane}.dcm", VOLUME[plane], plane) for plane in range(3)]
    paths[0].write_bytes(paths[0].read_bytes()[:-20])
    with pytest.raises(DataError, match=r"0\.dcm.*cut short"):
        open_images(str(tmp_path))


def test_kspace_is_not_an_image_to_simulate_from(tmp_path):
    with pytest.raises(DataError, match="dataset=file"):
        open_images(str(write_npy(tmp_path / "a.npy", VOLUME)))
