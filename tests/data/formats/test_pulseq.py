"""Sequences are written by pypulseq, and their samples are exact Fourier sums at the positions that they were given."""

import warnings

import numpy as np
import pypulseq as pp
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    header_xml,
    images_of,
    measured,
    open_one,
    refusal,
    spokes,
    write_ismrmrd,
    write_twix,
)

SIZE, FOV = 32, 0.256
IMAGES = coil_images((SIZE, SIZE), 2)
KSPACE = fft(IMAGES)
STOCK = "sKSpace.ucDimension = 4\nsKSpace.lPartitions = 1\nsKSpace.lImagesPerSlab = 1\n"


def write_sequence(path, shots, echoes=1, refocused=False):
    """Each shot is a dict of `line` or `angle`, and optionally `labels` and the slice's `height`."""
    sequence, dwell = pp.Sequence(), 1e-4
    pulse, select, back = pp.make_sinc_pulse(0.2, duration=2e-3, slice_thickness=0.01, return_gz=True)
    read = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=SIZE * dwell)
    adc = pp.make_adc(SIZE, dwell=dwell, delay=read.rise_time)
    rewind = pp.make_trapezoid("x", area=-read.area / 2 - 0.5 / FOV, duration=2e-3)
    flyback = pp.make_trapezoid("x", area=-read.area, duration=2e-3)
    for shot in shots:
        pulse.freq_offset = select.amplitude * shot.get("height", 0)
        phase = pp.make_trapezoid("y", area=(shot.get("line", SIZE // 2) - SIZE // 2) / FOV, duration=2e-3)
        labels = [pp.make_label(name, "SET", value) for name, value in shot.get("labels", {}).items()]
        blocks = [[pulse, select], [back, *labels], [rewind, phase], *[[flyback], [read, adc]] * echoes]
        if refocused:
            blocks[2:4] = [phase], [], [pp.make_block_pulse(np.pi, duration=1e-3)], [rewind]
        for block in blocks[:3] + blocks[4:]:
            sequence.add_block(*(pp.rotate(*block, angle=shot["angle"], axis="z") if "angle" in shot else block))
    sequence.set_definition("FOV", [FOV, FOV, 0.01])
    with warnings.catch_warnings(action="ignore"):
        sequence.write(str(path), v141_compat=refocused)
    return path


def write_scan(path, readouts):
    """With a stock header, and no counters."""
    readouts = [{"data": data, "centre_line": 0} for data in readouts]
    if path.suffix == ".dat":
        return write_twix(path, (64, 64), [readouts], settings=STOCK)
    return write_ismrmrd(path, header_xml((64, 64, 2), (64, 64)), [{"data": item["data"]} for item in readouts])


@pytest.mark.parametrize("name", ["scan.dat", "scan.h5"])
def test_lines_in_any_order_with_echoes_that_no_label_counts(tmp_path, name):
    order = np.random.default_rng(0).permutation(SIZE)
    write_sequence(tmp_path / "scan.seq", [{"line": line} for line in order], echoes=3)
    path = write_scan(tmp_path / name, [KSPACE[..., line] / echo for line in order for echo in (1, 2, 3)])
    source = open_one(path)
    assert source.info.layout.sizes == {"echo": 3, "slice": 1}
    assert source.info.voxel_size == pytest.approx((10, 8, 8)) and not source.info.warnings
    assert_close(source.read(2).acquired.kspace, KSPACE / 3)
    assert "dataset.sequence" in refusal(path, sequence="none")


def test_a_line_at_the_upper_edge_keeps_the_grid(tmp_path):
    write_sequence(tmp_path / "scan.seq", [{"line": line} for line in range(SIZE, 0, -1)])
    found = measured(write_scan(tmp_path / "scan.dat", [KSPACE[..., line % SIZE] for line in range(SIZE, 0, -1)]))
    assert_close(np.abs(images_of(found)), np.abs(IMAGES))


def test_a_refocusing_pulse_is_told_in_the_older_format(tmp_path):
    """Format 1.4 does not say what a pulse is for. Here it mirrors the lines, which are encoded before it."""
    write_sequence(tmp_path / "scan.seq", [{"line": SIZE - line} for line in range(SIZE)], refocused=True)
    assert_close(measured(write_scan(tmp_path / "scan.dat", KSPACE.transpose(2, 0, 1))).kspace, KSPACE)


def test_a_plain_scan_needs_no_sequence(tmp_path):
    source = open_one(write_scan(tmp_path / "scan.dat", KSPACE.transpose(2, 0, 1)))
    assert_close(source.read(0).acquired.kspace, KSPACE)
    assert source.info.voxel_size is None and source.info.layout.affines is None


def test_spokes_need_no_angles(tmp_path):
    points = spokes(21, SIZE, step=50)
    sequence = write_sequence(tmp_path / "other.seq", [{"angle": np.radians(50 * n)} for n in range(21)])
    path = write_scan(tmp_path / "scan.dat", fourier_sum(IMAGES, points).swapaxes(0, 1))
    assert "dataset.sequence" in refusal(path)
    assert_close(measured(path, sequence=str(sequence)).trajectory, points, 1e-3)


def test_labels_and_the_pulses_frequencies_tell_images_apart(tmp_path):
    places = [(line, repetition, height) for repetition in (0, 1) for line in range(SIZE) for height in (0.02, -0.02)]
    shots = [{"line": line, "labels": {"REP": repetition}, "height": height} for line, repetition, height in places]
    write_sequence(
        tmp_path / "scan.seq", [{"labels": {"NAV": 1}}, *(s | {"labels": s["labels"] | {"NAV": 0}} for s in shots)]
    )
    readouts = [KSPACE[..., line] * (1 + 2 * repetition + (height > 0)) for line, repetition, height in places]
    source = open_one(write_scan(tmp_path / "scan.dat", [KSPACE[..., 3] * 50, *readouts]))
    assert source.info.layout.sizes == {"repetition": 2, "slice": 2}
    assert source.info.voxel_size[0] == pytest.approx(40)
    for index in range(4):
        assert_close(source.read(index).acquired.kspace, KSPACE * (1 + index))


def test_another_scans_sequence_and_a_damaged_one_are_refused(tmp_path):
    sequence = write_sequence(tmp_path / "scan.seq", [{"line": line} for line in range(20)])
    path = write_scan(tmp_path / "scan.dat", KSPACE.transpose(2, 0, 1))
    assert "has 20 of 640" in refusal(path)
    assert_close(measured(path, sequence="none").kspace, KSPACE)
    sequence.write_text(sequence.read_text().partition("[RF]")[0])
    assert "pypulseq" in refusal(path)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n")])
def test_a_sequence_as_an_editor_saves_it(tmp_path, encoding, newline):
    sequence = write_sequence(tmp_path / "scan.seq", [{"line": line} for line in range(SIZE)[::-1]])
    sequence.write_text(f"# für Zoë\n{sequence.read_text()}", encoding, newline=newline)
    assert_close(measured(write_scan(tmp_path / "scan.dat", KSPACE.transpose(2, 0, 1)[::-1])).kspace, KSPACE)
