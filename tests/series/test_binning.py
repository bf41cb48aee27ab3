"""Frames from a continuous scan, by the order of its readouts or by their time stamps."""

import numpy as np
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    header_xml,
    lines_of,
    open_one,
    padded,
    refusal,
    spokes,
    write_ismrmrd,
    write_npy,
    write_twix,
)

IMAGES = coil_images((24, 24), 2)
ANGLES = {"angle_step": "golden", "axes": ["coil", "spoke", "sample"]}


def test_spokes_are_binned_in_their_order_with_their_own_angles(tmp_path):
    kspace = fourier_sum(IMAGES, points := spokes(23, 24))
    source = open_one(write_npy(tmp_path / "scan.npy", kspace), spokes_per_frame=5, frame_interval=12.5, **ANGLES)
    assert source.info.full_layout.sizes == {"frame": 4, "slice": 1}
    assert source.info.full_layout.times.tolist() == [0, 12.5, 25, 37.5]
    assert "leaves out the last 3" in " ".join(source.info.notes)
    assert_close(source.read(2).acquired.kspace, kspace[:, 10:15])
    assert_close(source.read(2).acquired.trajectory, points[10:15])


def radial_file(path, points, kspace, fields, partitions=1):
    readouts = [
        {"data": kspace[:, number], "traj": points[number], "line": number // partitions} | fields(number)
        for number in range(len(points))
    ]
    size = (24, 24, partitions)
    return write_ismrmrd(path, header_xml(size, size, trajectory="radial"), readouts)


def test_repetitions_are_one_stream_and_frames_have_the_scanners_times(tmp_path):
    kspace = fourier_sum(IMAGES, points := spokes(24, 24))
    midnight = 86_400_000 // 2.5

    def fields(number):
        return {"repetition": number // 8, "acquisition_time_stamp": int((midnight - 20 + 2 * number) % midnight)}

    source = open_one(radial_file(tmp_path / "scan.h5", points, kspace, fields), spokes_per_frame=6)
    assert source.info.full_layout.times.tolist() == [12.5, 42.5, 72.5, 102.5]
    assert_close(source.read(1).acquired.kspace, kspace[:, 6:12])


def test_a_stack_of_stars_becomes_slices_of_frames(tmp_path):
    volume = IMAGES[:, None] * np.array([1, 2, 3, 0.5])[:, None, None]
    plane, partitions = spokes(12, 24), fft(volume, (1,))
    kspace = np.stack([fourier_sum(partitions[:, kz], plane) for kz in range(4)], 2).reshape(2, 48, 24)
    path = radial_file(tmp_path / "scan.h5", plane.repeat(4, 0), kspace, lambda n: {"partition": n % 4}, 4)
    source = open_one(path, spokes_per_frame=4)
    assert source.info.full_layout.sizes == {"frame": 3, "slice": 4}
    assert_close(source.read(6).acquired.kspace, fourier_sum(3 * IMAGES, plane[4:8]), 1e-4)


BEATS = [320, 300, 340, 700, 320, 320, 300, 320]  # in ticks; a trigger was missed in the fourth


def heartbeats():
    """For each readout: its line, its stamp, its ticks since the trigger, and the brightness in that phase."""
    for beat, length in enumerate(BEATS):
        for since in range(2, length, 4):
            brightness = 100 if length == 700 else 1 + 4 * since // length
            yield (since // 4 + 7 * beat) % 24, 5000 + sum(BEATS[:beat]) + since, since, brightness


@pytest.mark.parametrize("kind", ["ismrmrd", "twix"])
def test_lines_are_sorted_into_cardiac_phases_without_the_irregular_beat(tmp_path, kind):
    kspace = fft(padded(IMAGES, 1))
    names = ("stamp", "trigger") if kind == "twix" else ("acquisition_time_stamp", "physiology_time_stamp")
    readouts = [
        {
            "data": gain * kspace[..., line],
            "line": line,
            names[0]: stamp,
            names[1]: since if kind == "twix" else (since, 0, 0),
        }
        for line, stamp, since, gain in heartbeats()
    ]
    if kind == "twix":
        path = write_twix(tmp_path / "scan.dat", (24, 24), [readouts])
    else:
        path = write_ismrmrd(tmp_path / "scan.h5", header_xml((48, 24), (24, 24)), readouts)
    source = open_one(path, cardiac_phases=4)
    assert source.info.full_layout.times.tolist() == [100, 300, 500, 700]
    assert "Left out 1 irregular beat" in " ".join(source.info.notes)
    for phase in range(4):
        assert_close(source.read(phase).acquired.kspace, (1 + phase) * fft(IMAGES), 1e-4)


@pytest.mark.parametrize("kind", ["ismrmrd", "twix"])
def test_echo_times_come_from_the_header(tmp_path, kind):
    kspace, counter = fft(padded(IMAGES, 1)), "echo" if kind == "twix" else "contrast"
    readouts = [item for echo in (0, 1) for item in lines_of(kspace, **{counter: echo})]
    if kind == "twix":
        settings = "lContrasts = 2\nalTE[0] = 2460\nalTE[1] = 4920\nalTE[2] = 50000\n"
        path = write_twix(tmp_path / "scan.dat", (24, 24), [readouts], settings=settings)
    else:
        times = "<sequenceParameters><TE>2.46</TE><TE>4.92</TE></sequenceParameters></ismrmrdHeader>"
        xml = header_xml((48, 24), (24, 24)).replace("</ismrmrdHeader>", times)
        path = write_ismrmrd(tmp_path / "scan.h5", xml, readouts)
    assert open_one(path).info.full_layout.echo_times.tolist() == [2.46, 4.92]


def test_what_cannot_be_binned_is_refused(tmp_path):
    radial = write_npy(tmp_path / "radial.npy", fourier_sum(IMAGES, spokes(9, 24)))
    lines = write_ismrmrd(tmp_path / "lines.h5", header_xml((24, 24), (24, 24)), lines_of(fft(IMAGES)))
    assert "no two frames of its 9" in refusal(radial, spokes_per_frame=5, **ANGLES)
    assert "Keep one" in refusal(radial, spokes_per_frame=2, cardiac_phases=2, **ANGLES)
    assert "ECG trigger" in refusal(radial, cardiac_phases=2, **ANGLES)
    assert "ECG trigger" in refusal(lines, cardiac_phases=2)
    assert "Cartesian" in refusal(lines, spokes_per_frame=2)
    assert "no frames" in refusal(lines, frame_interval=2)
