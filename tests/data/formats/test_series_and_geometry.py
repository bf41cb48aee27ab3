"""A bright point is put at a known place in the patient, and looked for there in every export."""

import csv
import shutil
import subprocess

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    header_xml,
    ifft,
    lines_of,
    measured,
    open_one,
    refusal,
    write_cfl,
    write_dicom,
    write_ismrmrd,
    write_npy,
    write_twix,
)
from scipy.spatial.transform import Rotation

import mrirecon
from mrirecon.data.files import Files

RUN = "dataset=file method=zero_filled sampling=acquired export=[nifti,dicom,cfl]"
TO_RAS = np.array([-1, -1, 1])


def point_kspace(offsets, fields_of_view, shape):
    """Of a point that lies `offsets` millimetres along the gradients, by the signal equation."""
    turns = [
        (np.arange(size) - size // 2) * x / fov for size, x, fov in zip(shape, offsets, fields_of_view, strict=True)
    ]
    return np.exp(-2j * np.pi * sum(np.ix_(*turns)))[None]


def brightest_in_nifti(path="out/reconstructions/scan.nii.gz"):
    image = nibabel.load(path)
    assert_close(image.get_qform(), image.get_sform(), 1e-4)
    index = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
    return nibabel.affines.apply_affine(image.affine, index) * TO_RAS


def dicoms(command):
    return [pydicom.dcmread(path) for path in sorted(command.folder.glob("out/reconstructions/*_dicom/*.dcm"))]


def brightest_in_dicom(command):
    image = max(dicoms(command), key=lambda image: image.pixel_array.max())
    index = np.unravel_index(image.pixel_array.argmax(), image.pixel_array.shape) * np.array(image.PixelSpacing)
    return image.ImagePositionPatient + index @ np.reshape(image.ImageOrientationPatient, (2, 3))[::-1]


def write_series(path, seed=0, heights=(0, 12, 6, 18)):
    """Oblique, interleaved, oversampled both ways, and with two echoes. Returns where the brightest point is."""
    random = np.random.default_rng(seed)
    read, phase, normal = Rotation.random(random_state=seed).as_matrix()
    centre, width, readouts = random.uniform(-50, 50, 3), 14 + seed, []
    for number, height in enumerate(heights):
        place = {"position": centre + height * normal, "read_dir": read, "phase_dir": phase, "slice_dir": normal}
        for echo in (0, 1):
            kspace = point_kspace((6, -8), (64, 40), (32, 20)) * (2 if height == 6 else 1) / (1 + echo)
            readouts += lines_of(kspace, slice=number, contrast=echo, **{key: tuple(v) for key, v in place.items()})
    write_ismrmrd(path, header_xml((32, 20), (16, width)), readouts)
    return centre + 6 * normal + 6 * read - 8 * phase


@pytest.mark.parametrize(
    ("seed", "choice"), [(0, ""), (1, "dataset.position=[3,1]"), (2, "dataset.slices=5"), (3, "dataset.echo=1")]
)
def test_a_point_keeps_its_place_through_crops_and_selections(command, seed, choice):
    point = write_series(command.folder / "scan.h5", seed)
    command(f"{RUN} dataset.path=scan.h5 {choice}")
    assert_close(brightest_in_nifti(), point, 1e-4)
    assert_close(brightest_in_dicom(command), point, 1e-4)


def test_a_volume_keeps_its_place(command):
    kspace = point_kspace((-10, 4, 6), (40, 32, 24), (8, 16, 12))
    place = {"position": (1, 2, 3), "read_dir": (0, 0, 1), "phase_dir": (1, 0, 0), "slice_dir": (0, -1, 0)}
    readouts = [item for z in range(8) for item in lines_of(kspace[:, z], partition=z, **place)]
    write_ismrmrd(command.folder / "scan.h5", header_xml((16, 12, 8), (16, 12, 5)), readouts)
    command(f"{RUN} dataset.path=scan.h5")
    assert_close(brightest_in_nifti(), [7, 12, 7])
    assert_close(brightest_in_dicom(command), [7, 12, 7])


def test_siemens_images_are_made_by_the_forward_transform(command):
    turn = Rotation.random(random_state=1)
    kspace = point_kspace((6, -8), (64, 24), (32, 12)).conj()
    readouts = lines_of(kspace, height=7, quaternion=np.roll(turn.as_quat(), 1))
    write_twix(command.folder / "scan.dat", (16, 12), [readouts])
    command(f"{RUN} dataset.path=scan.dat")
    assert_close(brightest_in_nifti(), turn.apply([-8, 6, 0]) + np.array([0, 0, 7]), 1e-4)


def test_echoes_keep_their_axis_everywhere(command):
    write_series(command.folder / "scan.h5")
    command(f"{RUN} dataset.path=scan.h5")
    with h5py.File("out/reconstructions/scan.h5") as file:
        assert file["reconstruction"].shape == (8, 16, 14) and file.attrs["series_axes"] == "echo,slice"
        assert file["series"][()].tolist() == [list(place) for place in np.ndindex(2, 4)]
    image = nibabel.load("out/reconstructions/scan.nii.gz")
    assert image.shape == (16, 14, 4, 2) and image.header.get_zooms()[:3] == pytest.approx((2, 2, 6))
    assert_close(image.get_fdata()[..., 0], 2 * image.get_fdata()[..., 1])
    assert (command.folder / "out/reconstructions/scan.hdr").read_text().endswith("\n16 14 4 1 1 2\n")
    assert [image.SeriesNumber for image in dicoms(command)] == [1] * 4 + [2] * 4
    rows = list(csv.DictReader((command.folder / "out/metrics.csv").read_text().splitlines()))
    assert [rows[6][key] for key in ("slice", "echo", "position")] == ["6", "1", "2"]


def test_choices_keep_the_numbers_of_the_slices(tmp_path):
    write_series(path := tmp_path / "scan.h5")
    source = open_one(path, echo=1)
    assert (source.chosen(None), source.chosen("middle"), source.chosen("2:6")) == ([4, 5, 6, 7], [6], [4, 5])
    assert "echo 0 to 1, slice 0 to 3" in refusal(path, frame=1)
    assert "dataset.position" in refusal(path, echo=1, slices=0)


def test_uneven_slices_and_unstated_directions_claim_no_orientation(command):
    point = write_series(command.folder / "scan.h5", heights=(0, 6, 20))
    command(f"{RUN} dataset.path=scan.h5")
    assert "not parallel and evenly spaced" in command.printed
    assert_close(brightest_in_dicom(command), point, 1e-4)
    write_ismrmrd(command.folder / "bare.h5", header_xml((32, 24), (32, 24)), lines_of(fft(coil_images())))
    command(f"{RUN} dataset.path=bare.h5 output=bare")
    for name in ("out/reconstructions/scan", "bare/reconstructions/bare"):
        header = nibabel.load(f"{name}.nii.gz").header
        assert header["sform_code"] == header["qform_code"] == 0
    assert "ImageOrientationPatient" not in pydicom.dcmread("bare/reconstructions/bare_dicom/000.dcm")


@pytest.mark.parametrize("name", ["scan.nii.gz", "scan.img", "scan.hdr", "scan.hdr.gz"])
def test_a_nifti_image_comes_back_on_its_own_grid(command, name):
    values = np.random.default_rng(0).random((12, 10, 3, 2), np.float32)
    affine = nibabel.affines.from_matvec(Rotation.random(random_state=0).as_matrix() * [1, -2, 3], [4, 5, 6])
    nibabel.save(nibabel.Nifti1Image(values, affine), name)
    command(f"{RUN} dataset.path={name}")
    image = nibabel.load("out/reconstructions/scan.nii.gz")
    assert_close(image.affine, affine)
    assert_close(image.get_fdata(), values)
    assert image.header["sform_code"] == 2


def test_analyze_pairs_open_and_a_lone_half_is_named(tmp_path):
    values = np.random.default_rng(0).random((12, 10, 3), np.float32)
    nibabel.save(nibabel.AnalyzeImage(values, np.diag([1, 2, 3, 1])), tmp_path / "scan.img")
    source = open_one(tmp_path)
    assert_close(ifft(source.read(1).acquired.kspace[0]), values[..., 1])
    assert source.info.voxel_size == (3, 1, 2) and source.info.layout.affines is None
    (tmp_path / "scan.img").rename(tmp_path / "other.img")
    assert "scan.img" in refusal(tmp_path / "scan.hdr") and "other.hdr" in refusal(tmp_path / "other.img")


def test_a_resampled_volume_keeps_its_place(command):
    values = np.exp(-np.square(np.moveaxis(np.indices((16, 16, 12)), 0, -1) - [4, 10, 5]).sum(-1) / 6)
    nibabel.save(nibabel.Nifti1Image(values, np.diag([-1, -2, 3, 1])), "scan.nii")
    settings = "dataset=images dataset.volume=true dataset.slices=1:9 dataset.image_size=[4,8,32]"
    command(f"{RUN.removeprefix('dataset=file')} dataset.path=scan.nii {settings}")
    assert_close(brightest_in_nifti(), [4, 20, 15])


def test_dicom_comes_back_on_its_own_grid_with_new_uids_and_no_patient(command):
    (command.folder / "in").mkdir()
    pixels, orientation = np.random.default_rng(0).integers(0, 999, (2, 12, 10)), [0, -0.6, 0.8, -1, 0, 0]
    for number in (0, 1):
        write_dicom(
            command.folder / f"in/{number}.dcm", pixels[number], -5.0 * number, ImageOrientationPatient=orientation
        )
    command(f"{RUN} dataset.path=in")
    for number, image in enumerate(dicoms(command)):
        assert image.ImagePositionPatient == [0, 0, -5 * number] and image.PixelSpacing == [0.5, 0.75]
        assert_close(np.array(image.ImageOrientationPatient), orientation)
        assert_close(image.pixel_array / 32767, pixels[number] / pixels.max(), 1e-4)
        assert image.ImageType[0] == "DERIVED" and "NOT FOR DIAGNOSIS" in image.SeriesDescription
        assert image.SeriesInstanceUID != "1.2.3" and "Secret" not in str(image) and "ID12345" not in str(image)
    assert len({image.SOPInstanceUID for image in dicoms(command)}) == 2


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize("data", ["dataset=file dataset.path=scan.h5", "dataset=phantom dataset.image_size=16"])
def test_dicom3tools_finds_no_error(command, data):
    write_series(command.folder / "scan.h5")
    command(f"{RUN.removeprefix('dataset=file')} {data}")
    report = subprocess.run(["dciodvfy", dicoms(command)[0].filename], capture_output=True, text=True).stderr
    assert "Image" in report and "Error" not in report


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((8, 12, 10), (0, 1, 2)),
        ((1, 12, 10), (1, 2)),
        ((12, 10, 1, 1, 1, 2, *[1] * 7, 3), (0, 1)),
        ((8, 12, 10, 1, 1, 2), (0, 1, 2)),
    ],
)
def test_the_cfl_of_a_bart_scan_lies_on_its_dimensions(command, shape, axes):
    image = np.random.default_rng(0).random(shape) + 1j
    write_cfl(command.folder / "scan.cfl", fft(image, axes))
    command(f"{RUN} dataset.path=scan.cfl dataset.centred=both")
    written = [int(size) for size in (command.folder / "out/reconstructions/scan.hdr").read_text().split()[2:]]
    assert written == [*shape, 1, 1][: len(written)]
    assert_close(np.fromfile("out/reconstructions/scan.cfl", "<c8").reshape(shape, order="F"), image)


def test_magnitude_and_phase_frames_are_two_stacks(tmp_path):
    def frame(part):
        kind, group = pydicom.Dataset(), pydicom.Dataset()
        kind.FrameType, kind.ComplexImageComponent = ["ORIGINAL", "PRIMARY"], part
        group.MRImageFrameTypeSequence = [kind]
        return group

    frames = [frame(part) for part in ("MAGNITUDE", "PHASE") * 3]
    path = write_dicom(
        tmp_path / "a.dcm", np.arange(1, 7)[:, None, None] * np.ones((8, 8)), PerFrameFunctionalGroupsSequence=frames
    )
    first, second = Files(path=str(path)).open()
    assert (first.info.count, second.info.count) == (3, 3)
    assert_close(ifft(second.read(1).acquired.kspace[0]), np.full((8, 8), 4))


@pytest.mark.parametrize("seed", range(4))
def test_slices_are_not_taken_for_coils(tmp_path, seed):
    """Neighbouring slices of the demo, against one of them under coils."""
    scans = mrirecon.load("demo", slices=f"{8 * seed}:{8 * seed + 4}", image_size=64)
    slices = np.stack([scan.acquired.kspace[0].numpy() for scan in scans], -1)
    assert "dataset.axes=[y,x,slice]" in refusal(path := write_npy(tmp_path / "a.npy", slices))
    assert open_one(path, axes=["y", "x", "slice"]).info.count == measured(path, axes=["y", "x", "coil"]).coils == 4
    coils = next(mrirecon.load("demo", slices=8 * seed, image_size=64, phase=True, coils=2 + seed)).acquired.kspace
    assert measured(write_npy(path, coils.numpy())).coils == 2 + seed
