"""Flags, counters and header elements that change the image, and headers that the samples contradict."""

import numpy as np
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    gridded,
    header_xml,
    images_of,
    likeness,
    lines_of,
    measured,
    open_one,
    padded,
    refusal,
    rss,
    spokes,
    write_ismrmrd,
    write_npy,
    write_twix,
)

SHAPE = (48, 40)
IMAGES = coil_images(SHAPE)
KSPACE, OVERSAMPLED = fft(IMAGES), fft(padded(IMAGES, 1))
XML = header_xml(SHAPE, SHAPE)
SQUARE = coil_images((32, 32))
RADIAL_XML = header_xml((64, 32), (32, 32), trajectory="radial")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def inside(element):
    return XML.replace("</encoding>", f"{element}</encoding>")


def shots(points, stored=True, **fields):
    data = fourier_sum(SQUARE, points)
    return [
        {"data": data[:, n], "line": n, **({"traj": points[n] / 32} if stored else {}), **fields}
        for n in range(len(points))
    ]


def assert_read(path, warning=None, index=0, expected=KSPACE, **options):
    source = open_one(path, **options)
    assert_close(source.read(index).acquired.kspace, expected)
    assert warning in " ".join(source.info.warnings) if warning else not source.info.warnings
    return source


def test_lines_of_another_gain_reach_the_image(path):
    outer = lines_of(KSPACE, [*range(12), *range(28, 40)], flags=["IS_SURFACECOILCORRECTIONSCAN_DATA"])
    assert_read(write_ismrmrd(path, XML, outer + lines_of(KSPACE, range(12, 28))), "raw data correction")


def test_a_prescan_for_coil_correction_does_not(path):
    prescan = lines_of(9 * KSPACE, range(16, 24), flags=["IS_SURFACECOILCORRECTIONSCAN_DATA"])
    assert_read(write_ismrmrd(path, XML, prescan + lines_of(KSPACE)))


def test_twix_lines_of_another_gain_get_each_coils_factor(tmp_path):
    factors = np.array([2 + 1j, -3, 4j, 0.5])
    centre = lines_of(OVERSAMPLED / factors[:, None, None], range(16, 24), flags=["RAWDATACORRECTION"])
    readouts = centre + lines_of(OVERSAMPLED, [*range(16), *range(24, 40)])
    rows = "".join(f'{{ {{ "C" }} {{ 1.0 }} {{ {factor.real} }} {{ {factor.imag} }} }}\n' for factor in factors)
    table = f'<ParamDouble."dRawDataCorrectionFactorIm"> {{ }} }}\n{rows}'
    assert_read(write_twix(tmp_path / "a.dat", SHAPE, [readouts], config=table))
    assert "lacks its factors" in open_one(write_twix(tmp_path / "b.dat", SHAPE, [readouts])).info.warnings[0]


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        ("<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>", "EPI"),
        (
            "<parallelImaging><multiband><multiband_factor>3</multiband_factor></multiband></parallelImaging>",
            "multiband",
        ),
    ],
)
def test_kinds_of_scan_that_are_refused_by_name(path, element, cause):
    assert cause in refusal(write_ismrmrd(path, inside(element), lines_of(KSPACE)))


def test_epi_shows_in_the_flags_and_in_the_samples(path):
    kspace = fft(np.roll(IMAGES, 6, 1))
    turned, others = lines_of(kspace[:, ::-1], range(1, 40, 2)), lines_of(kspace, range(0, 40, 2))
    flagged = [item | {"flags": ["IS_REVERSE"]} for item in turned]
    assert "EPI" in refusal(write_ismrmrd(path, XML, flagged + others))
    source = open_one(write_ismrmrd(path, XML, turned + others))
    assert "runs backwards" in source.info.warnings[0]


def test_unchopped_lines(path):
    chop = "<userParameters><userParameterLong><name>ChopY</name><value>0</value></userParameterLong></userParameters>"
    xml = XML.replace("</encoding>", f"</encoding>{chop}")
    assert_read(write_ismrmrd(path, xml, lines_of(KSPACE * (-1) ** np.arange(40))))


@pytest.mark.parametrize("centre", [12, 23])
def test_a_reversed_echo_whichever_way_its_centre_is_counted(path, centre):
    part = KSPACE[:, 12:]
    second = lines_of(part[:, ::-1], contrast=1, flags=["IS_REVERSE"], center_sample=centre)
    path = write_ismrmrd(path, XML, lines_of(part, center_sample=12) + second)
    assert_read(path, index=1, expected=np.pad(part, [(0, 0), (12, 0), (0, 0)]))


def test_a_bipolar_echo_without_its_flag_is_turned(path):
    source = open_one(write_ismrmrd(path, XML, lines_of(KSPACE) + lines_of(KSPACE[:, ::-1], contrast=1)))
    assert_close(np.abs(images_of(source.read(1).acquired)), np.abs(IMAGES))
    assert "bipolar" in source.info.warnings[0]


def test_an_asymmetric_echo_is_found_where_the_header_misses_it(path):
    expected = np.pad(KSPACE[:, 14:], [(0, 0), (14, 0), (0, 0)])
    assert_read(
        write_ismrmrd(path, XML, lines_of(KSPACE[:, 14:], center_sample=2)), "peaks at sample 10", expected=expected
    )


def test_partial_fourier_is_centred_on_its_peak_where_the_header_misses_it(path):
    expected = np.pad(KSPACE[..., 12:], [(0, 0), (0, 0), (12, 0)])
    assert_read(write_ismrmrd(path, XML, lines_of(KSPACE[..., 12:])), "centred there", expected=expected)


def test_a_navigator_beyond_the_encoding_limits_is_left_out(path):
    navigator = {"data": KSPACE[..., 20], "line": 41}
    assert_read(write_ismrmrd(path, XML, [*lines_of(KSPACE), navigator]), "left out")


def test_limits_that_are_too_narrow_lose_no_lines(path):
    assert_read(write_ismrmrd(path, header_xml(SHAPE, SHAPE, lines=(20, 33)), lines_of(KSPACE)), "kept")


def test_a_measurement_that_stops_early_is_reported(path):
    assert "cut short" in open_one(write_ismrmrd(path, XML, lines_of(KSPACE, range(26)))).info.warnings[0]


def test_user_counters_are_not_averaged_together(path):
    readouts = lines_of(KSPACE) + lines_of(-2 * KSPACE, user=[0, 0, 1, 0, 0, 0, 0, 0])
    assert_read(write_ismrmrd(path, XML, readouts), index=1, expected=-2 * KSPACE, set=1)


def test_repeats_that_cancel_are_reported(path):
    write_ismrmrd(path, XML, lines_of(KSPACE) + lines_of(-0.9 * KSPACE))
    assert "cancel" in open_one(path, align=False).info.warnings[0] and not open_one(path).info.warnings
    other = -KSPACE * np.exp(1j * np.linspace(-2.5, 2.5, len(KSPACE)))[:, None, None]  # no drift explains that
    assert "cancel" in open_one(write_ismrmrd(path, XML, lines_of(KSPACE) + lines_of(other))).info.warnings[0]


def test_two_declared_partitions_do_not_make_a_volume(path):
    assert_read(write_ismrmrd(path, header_xml((*SHAPE, 2), SHAPE), lines_of(KSPACE)))


def test_lines_without_counters_are_taken_in_order_only_if_that_is_plain(path):
    def unlabelled(order):
        return write_ismrmrd(path, XML, [{"data": KSPACE[..., line]} for line in order])

    assert_read(unlabelled(range(40)), "order of the file")
    for order in (np.argsort(np.abs(np.arange(40) - 20)), np.repeat(range(40), 3), np.tile(range(40), 2)):
        assert "dataset.sequence" in (message := refusal(unlabelled(order))) and "acs" not in message


def test_twix_interpolation_does_not_stretch_the_image(tmp_path):
    doubled = '<ParamLong."iPEFTLength"> { 80 }\n<ParamLong."NImageLins"> { 80 }\n'
    settings = "sKSpace.uc2DInterpolation = 1\n"
    path = write_twix(tmp_path / "a.dat", SHAPE, [lines_of(OVERSAMPLED)], settings=settings, config=doubled)
    assert assert_read(path).info.voxel_size == (5, 2, 2)


def test_twix_reference_lines_of_slice_acceleration_stay_out(tmp_path):
    readouts = lines_of(5 * OVERSAMPLED, range(12, 28), flags=["SLICE_ACCEL_REFSCAN"]) + lines_of(OVERSAMPLED)
    assert_read(write_twix(tmp_path / "a.dat", SHAPE, [readouts]), "multiband")
    settings = "sSliceAcceleration.lMultiBandFactor = 2\n"
    assert "multiband" in refusal(write_twix(tmp_path / "b.dat", SHAPE, [readouts], settings=settings))


def test_spokes_under_a_cartesian_header_are_refused_with_advice_that_works(path):
    points = spokes(51, 64, oversampling=2)
    write_ismrmrd(path, header_xml((64, 51), (32, 32)), shots(points, stored=False))
    assert "dataset.angle_step=golden" in refusal(path)
    assert_close(measured(path, angle_step="golden", oversampling=2).trajectory, points)


@pytest.mark.parametrize("trajectory_is_turned", [False, True])
def test_reversed_spokes(path, trajectory_is_turned):
    readouts = shots(spokes(51, 64, oversampling=2))
    for item in readouts[1::2]:
        item |= {"data": item["data"][:, ::-1], "flags": ["IS_REVERSE"]}
        item["traj"] = item["traj"][::-1] if trajectory_is_turned else item["traj"]
    found = measured(write_ismrmrd(path, RADIAL_XML, readouts))
    assert_close(found.kspace, fourier_sum(SQUARE, found.trajectory.numpy()), 1e-4)


def test_angles_go_with_the_centre_sample(path):
    points = spokes(51, 64, oversampling=2)[:, 14:]
    write_ismrmrd(path, RADIAL_XML, shots(points, stored=False, center_sample=18))
    found = measured(path, angle_step="golden", oversampling=2)
    assert found.shape == (32, 32)
    assert_close(found.trajectory, points)


def test_a_finer_recon_matrix_keeps_the_objects_size(path):
    xml = header_xml((32, 32), (64, 64), trajectory="radial", recon_fov=(64, 64, 5))
    source = open_one(write_ismrmrd(path, xml, shots(spokes(51, 64, oversampling=2))))
    assert source.info.voxel_size == (5, 2, 2)
    assert likeness(gridded(source.read(0).acquired), rss(SQUARE)) > 0.95


def test_a_stack_of_stars_by_its_angles(path):
    points = spokes(9, 64, oversampling=2)
    readouts = [
        item | {"data": item["data"] / (1 + abs(z - 2)), "partition": z}
        for z in range(4)
        for item in shots(points, False)
    ]
    write_ismrmrd(path, header_xml((64, 32, 4), (32, 32, 4), trajectory="radial"), readouts)
    found = measured(path, angle_step="golden", oversampling=2)
    assert found.shape == (4, 32, 32)
    assert_close(found.trajectory[..., 1:], np.tile(points, (4, 1, 1)))
    assert found.trajectory[::9, 0, 0].tolist() == [-2, -1, 0, 1]


def test_the_shots_of_a_3d_radial_scan_may_count_as_partitions(path):
    directions = np.random.default_rng(0).normal(size=(32, 1, 3))
    points = directions / np.linalg.norm(directions, axis=2, keepdims=True) * np.arange(-8, 8)[:, None]
    data = np.exp(-np.square(points).sum(2))
    readouts = [{"data": data[None, n], "traj": points[n] / 16, "line": n // 8, "partition": n % 8} for n in range(32)]
    xml = header_xml((16, 16, 16), (16, 16, 16), trajectory="radial")
    assert_close(measured(write_ismrmrd(path, xml, readouts)).trajectory, points[..., [2, 0, 1]])


@pytest.mark.parametrize("spacing", [1, 2])
def test_a_spirals_rate_is_the_spacing_of_its_turns(path, spacing):
    radii = 15.9 * np.sqrt(np.linspace(0, 1, 400))
    arms = radii * np.exp(2j * np.pi * (radii / spacing + np.arange(4)[:, None]) / 4)
    xml = header_xml((32, 32), (32, 32), trajectory="spiral")
    found = measured(write_ismrmrd(path, xml, shots(np.stack([arms.real, arms.imag], -1))))
    assert found.acceleration == pytest.approx(spacing, rel=0.1)


def test_advice_on_acs_is_given_only_where_acs_helps(command):
    write_ismrmrd(command.folder / "comb.h5", XML, lines_of(KSPACE, range(0, 40, 2)))
    for method in ("sense", "grappa"):
        message = command.error(f"dataset=file dataset.path=comb.h5 sampling=acquired method={method}")
        assert "acs" not in message and "method=zero_filled" in message and "auto" not in message
    assert command("dataset=file dataset.path=comb.h5 sampling=acquired method=zero_filled")["achieved_R"] == 2


def test_a_user_counter_of_shots_makes_no_other_images(path):
    readouts = [item | {"user": [item["line"] % 4] + [0] * 7} for item in lines_of(KSPACE)]
    assert_read(write_ismrmrd(path, XML, [*readouts, {"data": KSPACE[..., 21], "line": 21}]), "averaged")


def test_a_whole_slice_may_be_reversed(path):
    turned = lines_of(KSPACE[:, ::-1], slice=1, flags=["IS_REVERSE"])
    assert_read(write_ismrmrd(path, XML, lines_of(KSPACE) + turned), index=1)


def test_a_twix_navigator_beyond_the_protocols_lines_is_left_out(tmp_path):
    readouts = [*lines_of(OVERSAMPLED), {"data": OVERSAMPLED[..., 20], "line": 46}]
    assert_read(write_twix(tmp_path / "a.dat", SHAPE, [readouts]), "left out")


@pytest.mark.parametrize("run_on", [False, True])
def test_angles_may_run_on_from_frame_to_frame(path, run_on):
    points = spokes(42, 64, oversampling=2).reshape(2, 21, 64, 2)[[0, int(run_on)]]
    write_ismrmrd(path, RADIAL_XML, shots(points[0], False) + shots(points[1], False, repetition=1))
    assert_close(measured(path, 1, angle_step="golden", oversampling=2).trajectory, points[1])
    array = write_npy(path.with_suffix(".npy"), np.stack([fourier_sum(SQUARE, frame) for frame in points]))
    found = measured(array, 1, axes=["frame", "coil", "spoke", "sample"], angle_step="golden", oversampling=2)
    assert_close(found.trajectory, points[1])
