"""Averages and echo trains that disagree, samples that are missing, and headers that cannot be right."""

import numpy as np
import pytest
import torch
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    header_xml,
    images_of,
    lines_of,
    measured,
    open_one,
    padded,
    refusal,
    spokes,
    write_ismrmrd,
    write_npy,
    write_twix,
)

from mrirecon.data.formats.arrays.content import infer_domain

IMAGES = coil_images((32, 24))
KSPACE, XML = fft(IMAGES), header_xml((32, 24), (32, 24))
RAMP = 2 * np.pi * (np.arange(32)[:, None] - 16) / 32
PLACED = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def noise(seed, level=0.01, shape=KSPACE.shape):
    return level * np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


def write_averages(folder, kind, averages):
    if kind.startswith("array"):
        stored = np.stack(averages).swapaxes(-1, -2) if kind == "array, transposed" else np.stack(averages)
        return write_npy(folder / "a.npy", stored), {"axes": ["average", "coil", "y", "x"]}
    counted = ({"average": n} if kind == "counted" else {} for n in range(len(averages)))
    readouts = [line for item, fields in zip(averages, counted, strict=True) for line in lines_of(item, **fields)]
    return write_ismrmrd(folder / "a.h5", XML, readouts), {}


@pytest.mark.parametrize("kind", ["counted", "repeated", "array", "array, transposed"])
def test_drifting_averages_are_aligned_to_the_first(tmp_path, kind):
    path, keys = write_averages(tmp_path, kind, [KSPACE * np.exp(1j * n * (0.75 * RAMP - 0.9)) for n in range(3)])
    wanted = KSPACE.swapaxes(1, 2) if "transposed" in kind else KSPACE
    assert_close((source := open_one(path, **keys)).read(0).acquired.kspace, wanted)
    assert any("aligned" in note for note in source.info.notes)
    assert np.abs(measured(path, align=False, **keys).kspace.numpy() - wanted).max() > 0.2 * np.abs(KSPACE).max()


@pytest.mark.parametrize("kind", ["counted", "array"])
@pytest.mark.parametrize("level", [0.001, 0.1, 3])
def test_averages_that_differ_in_their_noise_alone_are_added_as_they_are(tmp_path, kind, level):
    path, keys = write_averages(tmp_path, kind, averages := [KSPACE + noise(seed, level) for seed in range(4)])
    assert_close(measured(path, domain="kspace", **keys).kspace, np.mean(averages, 0))


def test_averages_that_are_mostly_noise_are_aligned_too(tmp_path):
    level = 0.8 * np.sqrt(np.mean(np.abs(KSPACE) ** 2))
    path, keys = write_averages(tmp_path, "array", [(KSPACE + noise(n, level)) * np.exp(1j * n) for n in range(3)])
    found = measured(path, domain="kspace", centred="both", **keys).kspace.numpy()
    assert np.vdot(KSPACE, found) / np.vdot(KSPACE, KSPACE) == pytest.approx(1, abs=0.1)


def test_one_faint_echo_leaves_the_others_corrected(tmp_path):
    echoes = [KSPACE[..., 12] * np.exp(0.5j * (n - 2)) if n else noise(0, 1)[..., 0] for n in range(4)]
    rows = [{"data": data, "segment": n, "line": 12, "flags": ["IS_PHASECORR_DATA"]} for n, data in enumerate(echoes)]
    turns = np.exp(0.5j * np.repeat([0, -1, 0, 1], 6))
    rows += [line | {"segment": line["line"] // 6} for line in lines_of(KSPACE * turns)]
    assert_close(measured(write_ismrmrd(tmp_path / "a.h5", XML, rows)).kspace, KSPACE, 1e-4)


def test_a_long_dead_time_draws_a_warning(tmp_path):
    points = spokes(15, 64, oversampling=2)[:, 32:]
    keys = {"trajectory": str(write_npy(tmp_path / "k.npy", points)), "trajectory_units": "cycles_per_fov"}
    path = write_npy(tmp_path / "a.npy", fourier_sum(coil_images((32, 32)), points) * (np.arange(32) >= 4))
    assert "within 2.0 cycles" in open_one(path, axes=["coil", "spoke", "sample"], **keys).info.warnings[0]


def test_an_encoded_field_of_view_of_one_metre(tmp_path):
    xml = header_xml((64, 24), (32, 24), recon_fov=(0.5, 0.375, 0.005), encoded_fov=(1, 0.375, 0.005))
    source = open_one(write_ismrmrd(tmp_path / "a.h5", xml, lines_of(fft(padded(IMAGES, 1)))))
    assert source.info.voxel_size == pytest.approx((5, 15.625, 15.625))


def test_counted_averages_of_spokes_are_aligned(tmp_path):
    data = fourier_sum(coil_images((32, 32)), points := spokes(13))
    rows = [
        {"data": data[:, spoke] * np.exp(0.6j * n), "traj": points[spoke] / 32, "average": n}
        for n in range(2)
        for spoke in range(13)
    ]
    path = write_ismrmrd(tmp_path / "a.h5", header_xml((32, 32), (32, 32), trajectory="radial"), rows)
    assert_close(measured(path).kspace, np.concatenate([data, data], 1))


@pytest.mark.parametrize("name", ["a.h5", "a.dat"])
def test_an_echo_trains_phase_and_timing_are_taken_off(tmp_path, name):
    def as_echo(line, echo):
        turn = (0.4 + 0.1 * echo + 2 * np.fft.fftfreq(line.shape[-1])) * (echo % 2)
        return np.fft.fft(np.fft.ifft(line) * np.exp(1j * turn))

    kspace, flag = (KSPACE, "IS_PHASECORR_DATA") if name == "a.h5" else (fft(padded(IMAGES, 1)), "PHASCOR")
    rows = [{"data": 0.9**n * as_echo(kspace[..., 12], n), "segment": n, "line": 12, "flags": [flag]} for n in range(4)]
    rows += [{"data": as_echo(kspace[..., line], line // 6), "segment": line // 6, "line": line} for line in range(24)]
    path = (
        write_ismrmrd(tmp_path / name, XML, rows) if name == "a.h5" else write_twix(tmp_path / name, (32, 24), [rows])
    )
    assert_close(measured(path).kspace, KSPACE, 1e-4)
    assert np.abs(measured(path, align=False).kspace.numpy() - KSPACE).max() > 0.01 * np.abs(KSPACE).max()


def test_phase_correction_lines_of_no_echo_train_are_left_out(tmp_path):
    rows = [{"data": noise(n, 1)[..., 0], "segment": n, "flags": ["IS_PHASECORR_DATA"]} for n in range(2)]
    rows += [line | {"segment": line["line"] % 2} for line in lines_of(KSPACE)]
    source = open_one(write_ismrmrd(tmp_path / "a.h5", XML, rows))
    assert_close(source.read(0).acquired.kspace, KSPACE)
    assert any("not applied" in note for note in source.info.notes)


@pytest.mark.parametrize("ragged", [False, True])
def test_zeros_of_the_dead_time_are_not_measured(tmp_path, ragged):
    points = spokes(15, 64, oversampling=2)[:, 32:]
    data = fourier_sum(images := coil_images((32, 32)), points) * (
        np.arange(32) >= 2 + ragged * (np.arange(15)[:, None] % 3)
    )
    keys = {"trajectory": str(write_npy(tmp_path / "k.npy", points)), "trajectory_units": "cycles_per_fov"}
    source = open_one(write_npy(tmp_path / "a.npy", data), axes=["coil", "spoke", "sample"], **keys)
    found = source.read(0).acquired
    assert found.kspace.shape[-1] == 30 and f"Up to {2 + 2 * ragged} samples" in source.info.notes[-1]
    assert_close(found.kspace, fourier_sum(images, found.trajectory.numpy()), 1e-4)


@pytest.mark.parametrize("fits", [True, False])
def test_undeclared_oversampling_keeps_the_pixel_size_and_the_whole_object(tmp_path, fits):
    images = padded(IMAGES, 1) if fits else coil_images((64, 24))
    source = open_one(write_ismrmrd(tmp_path / "a.h5", XML, lines_of(fft(images))))
    assert source.info.voxel_size == pytest.approx((5, 2, 2)) and "oversampled" in source.info.warnings[0]
    assert_close(images_of(source.read(0).acquired), IMAGES if fits else images)


@pytest.mark.parametrize(("stored", "thickness"), [(1, 1), (0.004, 4)])
def test_a_field_of_view_in_metres(tmp_path, stored, thickness):
    lengths = (0.096, 0.072, stored)
    xml = header_xml((32, 24), (32, 24), recon_fov=lengths, encoded_fov=lengths)
    info = open_one(write_ismrmrd(tmp_path / "a.h5", xml, lines_of(KSPACE))).info
    assert info.voxel_size == pytest.approx((thickness, 3, 3)) and "metres" in info.warnings[0]


def test_the_tables_offset_moves_the_slice(tmp_path):
    rows = lines_of(fft(padded(IMAGES, 1)), quaternion=(1, 0, 0, 0), height=7)
    path = write_twix(tmp_path / "a.dat", (32, 24), [rows], settings="lScanRegionPosTra = -120\n")
    assert open_one(path).info.layout.affines[0, 2, 3] == pytest.approx(-113)
    table = (
        "<measurementInformation><relativeTablePosition><z>-120</z></relativeTablePosition></measurementInformation>"
    )
    rows = lines_of(KSPACE, position=(0, 0, 7), patient_table_position=(0, 0, -120), **PLACED)
    info = open_one(write_ismrmrd(tmp_path / "a.h5", XML.replace("<encoding>", f"{table}<encoding>"), rows)).info
    assert info.layout.affines[0, 2, 3] == pytest.approx(-113) and not info.warnings
    assert "table" in open_one(write_ismrmrd(tmp_path / "b.h5", XML, rows)).info.warnings[0]


@pytest.mark.parametrize("axis", [1, 2])
def test_a_reversed_echo_of_an_array_is_turned(tmp_path, axis):
    path = write_npy(tmp_path / "a.npy", np.stack([KSPACE, np.flip(KSPACE, axis) / 2, KSPACE / 3]))
    source = open_one(path, axes=["echo", "coil", "y", "x"], centred="both")
    assert "Echo 1 " in source.info.warnings[0]
    for echo in range(3):
        assert_close(source.read(echo).acquired.kspace, KSPACE / (echo + 1))


def test_a_reversed_echo_of_spokes_is_turned(tmp_path):
    data = fourier_sum(coil_images((32, 32)), spokes(21, 33))
    path = write_npy(tmp_path / "a.npy", np.stack([data, data[..., ::-1]]))
    found = measured(path, 1, axes=["echo", "coil", "spoke", "sample"], angle_step="golden")
    assert_close(found.kspace, fourier_sum(coil_images((32, 32)), found.trajectory.numpy()), 1e-4)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_a_reference_scan_in_a_second_array(tmp_path, order):
    path = write_npy(tmp_path / "a.npy", (KSPACE * (np.arange(24) % 2 == 0)).transpose(order))
    reference = write_npy(tmp_path / "b.npy", KSPACE[:, 4:28, 7:17].transpose(order))
    found = measured(path, calibration=str(reference), centred="both").calibration.numpy()
    assert_close(found[:, 4:28, 7:17], KSPACE[:, 4:28, 7:17])
    assert np.count_nonzero(found) == 4 * 24 * 10
    wrong = write_npy(tmp_path / "c.npy", KSPACE[:3])
    assert "4 coils" in refusal(path, calibration=str(wrong), centred="both")


def spiral(count=6, samples=200):
    radii = 16 * np.linspace(0, 1, samples) ** 0.7
    points = radii * np.exp(2j * np.pi * (radii + np.arange(count)[:, None]) / count)
    return np.stack([points.real, points.imag], -1)


@pytest.mark.parametrize("axes", [None, ["sample", "coil"]])
@pytest.mark.parametrize("points", [spiral(), spokes(9, 64, oversampling=2)[:, 32:], spiral(1, 2000)])
def test_samples_in_one_flat_list(tmp_path, points, axes):
    data = fourier_sum(coil_images((32, 32)), points)
    keys = {
        "trajectory": str(write_npy(tmp_path / "k.npy", points.reshape(-1, 2))),
        "trajectory_units": "cycles_per_fov",
    }
    found = measured(write_npy(tmp_path / "a.npy", data.reshape(4, -1).T), axes=axes, **keys)
    assert_close(found.kspace, data)
    assert_close(found.trajectory, points)


@pytest.mark.parametrize(("units", "cycle"), [("cycles_per_metre", 1), ("radians_per_metre", 2 * np.pi)])
def test_a_trajectory_per_metre(tmp_path, units, cycle):
    data = fourier_sum(coil_images((32, 32)), points := spokes(21))
    path = write_npy(tmp_path / "a.npy", data)
    keys = {"trajectory": str(write_npy(tmp_path / "k.npy", points * cycle / 0.25))}
    assert f"suggests dataset.trajectory_units={units}" in refusal(path, **keys)
    assert "dataset.field_of_view=250" in refusal(path, trajectory_units=units, **keys)
    source = open_one(path, trajectory_units=units, field_of_view=[4, 250, 250], **keys)
    assert_close(source.read(0).acquired.trajectory, points)
    assert source.info.voxel_size == pytest.approx((4, 250 / 32, 250 / 32))
    assert open_one(path, trajectory_units=units, field_of_view=250, **keys).info.voxel_size == (1, 250 / 32, 250 / 32)
    rows = [{"data": data[:, n], "traj": points[n] * cycle / 0.064} for n in range(21)]
    path = write_ismrmrd(tmp_path / "a.h5", header_xml((32, 32), (32, 32), trajectory="radial"), rows)
    assert_close(measured(path).trajectory, points)


def test_a_densely_sampled_spiral_is_advised_the_field_of_view_of_its_turns(tmp_path):
    path = write_npy(tmp_path / "a.npy", fourier_sum(coil_images((32, 32)), points := spiral(6, 1500)))
    keys = {"trajectory": str(write_npy(tmp_path / "k.npy", points / 0.25))}
    assert "cycles_per_metre if it is fully sampled" in refusal(path, **keys)
    sparse = {"trajectory": str(write_npy(tmp_path / "sparse.npy", 3 * points))}
    assert "suggests dataset.trajectory_units=cycles_per_fov if it is undersampled 3 times" in refusal(path, **sparse)
    assert "dataset.field_of_view=25" in refusal(path, trajectory_units="cycles_per_metre", **keys)


def test_skipped_lines_tell_the_k_space_of_a_thin_object():
    along, across = torch.arange(32)[None, :, None] - 16, torch.arange(48) - 24
    kspace = torch.exp(-(along**2) / 4) * (1 + torch.exp(-(across**2) / 9)) * (across % 2)
    assert infer_domain(1j * kspace) == "kspace"
