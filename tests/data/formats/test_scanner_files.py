import sys

import numpy as np
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    header_xml,
    ifft,
    images_of,
    lines_of,
    measured,
    open_one,
    padded,
    refusal,
    spokes,
    write_dicom,
    write_ismrmrd,
    write_twix,
)

from mrirecon.core.method import Needs
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.preparation import prepare

IMAGES = coil_images()
KSPACE = fft(IMAGES)
OVERSAMPLED = fft(padded(IMAGES, 1))
XML = header_xml((32, 24), (32, 24))
JUNK = np.full((4, 32), 100.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def test_only_imaging_readouts_reach_the_image(path):
    flags = ["IS_NAVIGATION_DATA", "IS_PHASECORR_DATA", "IS_DUMMYSCAN_DATA", "IS_RTFEEDBACK_DATA", "IS_HPFEEDBACK_DATA"]
    others = [{"data": JUNK, "line": 12, "flags": [flag]} for flag in flags] + [{"data": JUNK, "encoding_space_ref": 1}]
    source = open_one(write_ismrmrd(path, XML, others + lines_of(KSPACE, flags=["LAST_IN_MEASUREMENT"])))
    assert_close(source.read(0).acquired.kspace, KSPACE)
    assert source.info.voxel_size == (5, 2, 2)
    assert "Secret" not in repr(source.info)


def test_averages_are_averaged_and_other_counters_flattened(path):
    readouts = []
    for number, (repetition, plane) in enumerate(np.ndindex(2, 2)):
        for average in (0, 1):
            readouts += lines_of(KSPACE * (number + average), average=average, slice=plane, repetition=repetition)
    source = open_one(write_ismrmrd(path, XML, readouts[::-1]))
    assert source.info.count == 4
    for index in range(4):
        assert_close(source.read(index).acquired.kspace, KSPACE * (index + 0.5))


def test_reversed_and_discarded_samples(path):
    stored = np.pad(KSPACE[:, ::-1], [(0, 0), (3, 1), (0, 0)], constant_values=100)
    readouts = lines_of(stored, flags=["IS_REVERSE"], discard_pre=3, discard_post=1, center_sample=17)
    assert_close(measured(write_ismrmrd(path, XML, readouts)).kspace, KSPACE)


@pytest.mark.parametrize("declared", [24, 18])
def test_partial_fourier_and_asymmetric_echo_are_placed_by_their_centres(path, declared):
    xml = header_xml((32, declared), (32, 24), lines=(6, 17), encoded_fov=(64, 48, 5))
    measurement = measured(write_ismrmrd(path, xml, lines_of(KSPACE[:, 8:, 6:], center_sample=8)))
    assert_close(measurement.kspace, np.pad(KSPACE[:, 8:, 6:], [(0, 0), (8, 0), (6, 0)]))
    assert measurement.fully_sampled
    assert int(measurement.extent.sum()) == 24 * 18


def test_oversampling_comes_from_the_field_of_view(path):
    xml = header_xml((64, 36), (64, 48), recon_fov=(64, 48, 5))
    scan = open_one(write_ismrmrd(path, xml, lines_of(fft(padded(padded(IMAGES, 1), 2, 1.5))))).read(0)
    assert scan.output_shape == (32, 24)
    assert_close(images_of(scan.acquired)[..., 6:30], IMAGES)


def test_separate_calibration_stays_out_of_the_image(path):
    reference = lines_of(3 * KSPACE[:, 8:24, 8:16], flags=["IS_PARALLEL_CALIBRATION"])
    imaging = [item for number in (0, 1) for item in lines_of(KSPACE, range(0, 24, 2), repetition=number)]
    measurement = measured(write_ismrmrd(path, header_xml((32, 24), (32, 24), mode="separate"), reference + imaging), 1)
    assert measurement.acceleration == 2
    assert_close(measurement.kspace, KSPACE * (np.arange(24) % 2 == 0))
    assert_close(measurement.calibration, np.pad(3 * KSPACE[:, 8:24, 8:16], [(0, 0), (8, 8), (8, 8)]))


def test_embedded_calibration_joins_the_image(path):
    readouts = lines_of(KSPACE, range(0, 24, 2)) + lines_of(KSPACE, [9, 11, 13], flags=["IS_PARALLEL_CALIBRATION"])
    measurement = measured(write_ismrmrd(path, header_xml((32, 24), (32, 24), mode="embedded"), readouts))
    assert measurement.acceleration == 24 / 15
    assert measurement.calibration is None


def correlated_noise():
    random = np.random.default_rng(0)
    return (np.eye(4) + 0.4 * random.normal(size=(4, 4, 2)) @ [1, 1j]) @ (random.normal(size=(4, 768, 2)) @ [1, 1j])


def assert_white(measurement, noise):
    """It is read as it is, and whitened on its way to a method."""
    assert_close(measurement.kspace.reshape(4, -1), noise)
    samples = prepare(measurement, CoilSettings(), Needs(maps=False)).measured.kspace.numpy().reshape(4, -1)
    assert_close(samples @ samples.conj().T, np.eye(4) * np.linalg.norm(samples) ** 2 / 4, 1e-4)


def test_a_noise_scan_whitens_the_coils(path):
    noise = correlated_noise()
    readouts = [{"data": noise, "flags": ["IS_NOISE_MEASUREMENT"]}, *lines_of(noise.reshape(4, 32, 24))]
    assert_white(measured(write_ismrmrd(path, XML, readouts)), noise)


def test_a_useless_noise_scan_is_reported(path):
    source = open_one(
        write_ismrmrd(path, XML, [{"data": 0 * JUNK, "flags": ["IS_NOISE_MEASUREMENT"]}, *lines_of(KSPACE)])
    )
    assert_close(source.read(0).acquired.kspace, KSPACE)
    assert "noise scan is not used" in source.info.notes[0]


def test_a_constant_partition_counter_does_not_make_a_volume(path):
    assert_close(measured(write_ismrmrd(path, XML, lines_of(KSPACE, partition=3))).kspace, KSPACE)


def test_ismrmrd_volume(path):
    volume = coil_images((6, 16, 8), coils=2)
    readouts = [item for z in range(6) for item in lines_of(fft(volume, (1, 2, 3))[:, z], partition=z)]
    assert_close(images_of(measured(write_ismrmrd(path, header_xml((16, 8, 6), (16, 8, 6)), readouts))), volume)


POINTS = spokes(9, 64, oversampling=2)
SPOKES = fourier_sum(coil_images((32, 32)), POINTS)
RADIAL_XML = header_xml((64, 64), (32, 32), trajectory="radial")


@pytest.mark.parametrize("scale", [1 / 32, np.pi / 16, 1, 2])
def test_ismrmrd_trajectory_units_and_density_weights(path, scale):
    stored = np.dstack([POINTS * scale, np.full((9, 64), 99)])
    source = open_one(write_ismrmrd(path, RADIAL_XML, [{"data": SPOKES[:, n], "traj": stored[n]} for n in range(9)]))
    measurement = source.read(0).acquired
    assert measurement.shape == (32, 32)
    assert_close(measurement.trajectory, POINTS)
    assert_close(measurement.kspace, SPOKES)
    assert "Inferred" in source.info.notes[0]


def test_unclear_ismrmrd_units_are_asked_for(path):
    write_ismrmrd(path, RADIAL_XML, [{"data": SPOKES[:, n], "traj": POINTS[n] / 2} for n in range(9)])
    assert "dataset.trajectory_units" in refusal(path)
    assert_close(measured(path, trajectory_units="cycles_per_fov").trajectory, POINTS / 2)


def test_stack_of_stars(path):
    readouts = [{"data": SPOKES[:, n], "traj": POINTS[n] / 32, "partition": z} for z in range(4) for n in range(9)]
    measurement = measured(write_ismrmrd(path, header_xml((64, 64, 4), (32, 32, 4), trajectory="radial"), readouts))
    assert measurement.shape == (4, 32, 32)
    assert_close(measurement.trajectory[:9], np.dstack([np.full((9, 64), -2), POINTS]))


def test_radial_scans_without_a_trajectory_take_their_angles(path, tmp_path):
    readouts = [{"data": SPOKES[:, n], "line": n} for n in reversed(range(9))]
    twix = write_twix(tmp_path / "scan.dat", (32, 32), [readouts], settings="sKSpace.ucTrajectory = 2\n")
    for file, options in ((write_ismrmrd(path, RADIAL_XML, readouts), {"oversampling": 2}), (twix, {})):
        assert "dataset.angle_step" in refusal(file)
        assert_close(measured(file, angle_step="golden", **options).trajectory, POINTS[::-1])


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (XML.replace("?><ism", '?><!DOCTYPE a [<!ENTITY b "c">]><ism', 1), "entities"),
        (XML[:200], "XML header is damaged"),
        (header_xml((32, 6), (32, 6)), "does not fit"),
        (header_xml((60000, 60000), (32, 24)), "does not fit"),
        (header_xml((32, 24), (32, 24), trajectory="epi"), "EPI"),
    ],
    ids=range(5),
)
def test_bad_ismrmrd_headers(path, xml, cause):
    assert cause in refusal(write_ismrmrd(path, xml, lines_of(KSPACE)))


def test_twix_slices_are_sorted_and_corrections_left_out(tmp_path):
    readouts = [{"data": np.ones((4, 64)), "line": 12, "flags": ["PHASCOR"]}]
    for counter, height in enumerate((1, 3, 2)):
        readouts += lines_of(OVERSAMPLED * height, slice=counter, height=height)
    source = open_one(write_twix(tmp_path / "scan.dat", (32, 24), [readouts]))
    for index in range(3):
        assert_close(source.read(index).acquired.kspace, KSPACE * (index + 1))
    assert source.info.voxel_size == (5, 2, 2)


def test_twix_takes_noise_from_the_adjustment_before_the_scan(tmp_path):
    noise = correlated_noise()
    adjustment = [{"data": noise, "flags": ["NOISEADJSCAN"]}, {"data": JUNK}]
    scan = lines_of(fft(padded(ifft(noise.reshape(4, 32, 24)), 1)))
    assert_white(measured(write_twix(tmp_path / "scan.dat", (32, 24), [adjustment, scan])), noise)


def test_twix_reference_lines_have_their_own_centre(tmp_path):
    readouts = lines_of(OVERSAMPLED, range(0, 24, 2)) + lines_of(
        OVERSAMPLED[..., 8:16], centre_line=4, flags=["PATREFSCAN"]
    )
    measurement = measured(write_twix(tmp_path / "scan.dat", (32, 24), [readouts]))
    assert measurement.acceleration == 2
    assert_close(measurement.calibration, np.pad(KSPACE[..., 8:16], [(0, 0), (0, 0), (8, 8)]))


def test_twix_epi_is_refused(tmp_path):
    readouts = lines_of(OVERSAMPLED, range(0, 24, 2)) + lines_of(OVERSAMPLED, range(1, 24, 2), flags=["REFLECT"])
    assert "EPI" in refusal(write_twix(tmp_path / "scan.dat", (32, 24), [readouts]))


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    files = {
        "twix": write_twix(tmp_path / "a.dat", (32, 24), [lines_of(OVERSAMPLED)]),
        "dicom": write_dicom(tmp_path / "a.dcm", JUNK),
    }
    monkeypatch.setitem(sys.modules, "twixtools", None)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    for extra, file in files.items():
        assert f'pip install ".[{extra}]"' in refusal(file)
