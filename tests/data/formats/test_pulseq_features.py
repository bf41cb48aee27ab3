"""Pulseq's extensions, pulse uses and geometry. The samples are those of the positions that each sequence aims at."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
from scan_files import assert_close, coil_images, fft, fourier_sum, measured, open_one, refusal, spokes, write_twix

from mrirecon.core.errors import DataError
from mrirecon.data.files import Files
from mrirecon.data.formats.raw.sequence import read_sequence

SIZE, FOV, DWELL = 32, 0.256, 1e-4
IMAGES = coil_images((SIZE, SIZE), 2)
KSPACE, LINES = fft(IMAGES), range(-SIZE // 2, SIZE // 2)
STOCK = "sKSpace.ucDimension = 4\nsKSpace.lPartitions = 1\nsKSpace.lImagesPerSlab = 1\n"
UPRIGHT = (1, 0, 0, 0)  # phase, readout and slice run along the patient's x, y and z
READ = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=SIZE * DWELL)
LEAD = READ.area / 2 + 0.5 / FOV


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blip(axis, area):
    return pp.make_trapezoid(axis, area=area, duration=2e-3)


def adc(**offsets):
    return pp.make_adc(SIZE, dwell=DWELL, delay=READ.rise_time, **offsets)


def gradient_echo(
    lines=LINES, labels=lambda number: {}, height=lambda number: 0, shift=(0, 0), flip=10, use="excitation"
):
    sequence = pp.Sequence()
    for number, line in enumerate(lines):
        pulse, select, back = pp.make_sinc_pulse(
            np.radians(flip), duration=2e-3, slice_thickness=0.005, return_gz=True, use=use
        )
        pulse.freq_offset = select.amplitude * height(number)
        sequence.add_block(pulse, select)
        sequence.add_block(back, *(pp.make_label(name, "SET", value) for name, value in labels(number).items()))
        sequence.add_block(blip("x", -LEAD), blip("y", line / FOV))
        phase = 2 * np.pi * (line / FOV * shift[1] % 1)
        sequence.add_block(READ, adc(freq_offset=READ.amplitude * shift[0], phase_offset=phase))
    return sequence


def save(sequence, old=False, change=lambda text: text, **definitions):
    for name, value in ({"FOV": [FOV, FOV, 0.005]} | definitions).items():
        sequence.set_definition(name, value)
    with warnings.catch_warnings(action="ignore"):
        sequence.write("scan.seq", v141_compat=old, create_signature=False)
    Path("scan.seq").write_text(change(Path("scan.seq").read_text()))


def scan(tmp_path, readouts=None, **fields):
    readouts = [KSPACE[..., line + SIZE // 2] for line in LINES] if readouts is None else readouts
    rows = [{"data": data, "centre_line": 0, "quaternion": UPRIGHT, **fields} for data in readouts]
    return write_twix(tmp_path / "scan.dat", (64, 64), [rows], settings=STOCK)


@pytest.mark.parametrize("old", [False, True])
def test_positions_are_those_of_pypulseq_for_shaped_gradients_and_refocusing(tmp_path, old):
    sequence, random = pp.Sequence(), np.random.default_rng(0)
    for _ in range(3):
        sequence.add_block(pp.make_block_pulse(0.5, duration=1e-3, use="excitation"), blip("z", 30))
        wave = 2e4 * random.uniform(0.5, 1) * np.sin(np.linspace(0, np.pi, 400)) ** 3
        shaped = pp.make_arbitrary_grad("x", wave, first=0, last=0)
        bent = pp.make_extended_trapezoid("y", np.array([0, 1e4, -3e4, 0]), times=np.array([0, 1e-3, 2e-3, 4e-3]))
        sequence.add_block(shaped, bent, adc())
        sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="refocusing"), blip("y", 11))
        sequence.add_block(READ, bent, adc())
    save(sequence, old)
    found = read_sequence(tmp_path / "scan.seq", 6 * SIZE)
    found = replace(found, uses=np.array([*"ererer"]))
    points = np.concatenate([found.path(event, 0, SIZE) for event in range(6)])
    assert_close(points, sequence.calculate_kspace()[0].T, 1e-4)


def test_on_siemens_the_image_runs_along_the_protocols_axes_and_the_slices_against_them(tmp_path):
    save(gradient_echo([*LINES, *LINES], height=lambda number: 0.02 if number < SIZE else -0.01), SliceThickness=0.005)
    source = open_one(scan(tmp_path, [KSPACE[..., line % SIZE] * (2 - line // SIZE) for line in range(2 * SIZE)]))
    bright = int(np.argmax([source.read(index).acquired.kspace.abs().max() for index in range(2)]))
    affines = source.info.layout.affines
    assert affines[[bright, 1 - bright], 2, 3] == pytest.approx([-20, 10])
    assert_close(affines[0, :3, :3], [[0, 0, 8], [0, 8, 0], [5, 0, 0]])


def test_receiver_offsets_move_the_field_of_view_along_the_gradients(tmp_path):
    centres = []
    for shift in ((0, 0), (0.032, -0.02)):
        save(gradient_echo(shift=shift))
        centres.append((source := open_one(scan(tmp_path))).info.layout.affines[0, :3, 3])
    assert centres[1] - centres[0] == pytest.approx([20, -32, 0], abs=0.05) and "offsets" in source.info.warnings[0]


@pytest.mark.parametrize(
    ("labels", "definitions"), [({}, {"OrientationMapping": "SAG"}), ({"NOROT": 1}, {}), ({"NOPOS": 1}, {})]
)
def test_directions_that_cannot_be_known_are_not_claimed(tmp_path, labels, definitions):
    save(gradient_echo(labels=lambda number: labels), **definitions)
    info = open_one(scan(tmp_path)).info
    assert info.layout.affines is None and info.voxel_size == pytest.approx((5, 8, 8))


@pytest.mark.parametrize(("flags", "placed"), [([], False), (["REFLECT"], True)])
def test_without_its_sequence_only_a_scan_labelled_for_the_scanner_has_a_position(tmp_path, flags, placed):
    rows = [
        {"data": fft(IMAGES)[..., line], "line": line, "quaternion": UPRIGHT, "flags": flags} for line in range(SIZE)
    ]
    config = '<ParamLong."flReadoutOSFactor"> { 1 }\n'
    path = write_twix(
        tmp_path / "a.dat", (SIZE, SIZE), [rows], settings='tSequenceFileName = "pulseq"\n', config=config
    )
    assert (open_one(path).info.layout.affines is not None) == placed


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(("flips", "dummies"), [([180] * 4, 0), ([80] * 4, 0), ([150, 80, 70, 60], 0), ([85] * 5, 1)])
def test_unmarked_pulses_of_a_turbo_spin_echo_refocus_at_any_flip_angle(tmp_path, flips, dummies, old):
    sequence, order = pp.Sequence(), []
    for first in range(SIZE // 4):
        sequence.add_block(pp.make_block_pulse(np.pi / 2, duration=1e-3))
        sequence.add_block(blip("x", LEAD))
        for echo, flip in enumerate(flips, -dummies):
            line = LINES[first + echo * SIZE // 4]
            sequence.add_block(blip("z", 400))
            sequence.add_block(pp.make_block_pulse(np.radians(flip), duration=1e-3))
            sequence.add_block(blip("z", 400), blip("y", line / FOV))
            sequence.add_block(READ, *[adc()] * (echo >= 0))
            sequence.add_block(blip("x", 2 * LEAD - READ.area), blip("y", -line / FOV))
            order += [line] * (echo >= 0)
    save(sequence, old)
    assert_close(measured(scan(tmp_path, [KSPACE[..., line + SIZE // 2] for line in order])).kspace, KSPACE)


@pytest.mark.parametrize("flip", [10, 120])
def test_unmarked_pulses_of_a_gradient_echo_excite_at_any_flip_angle(tmp_path, flip):
    save(gradient_echo(flip=flip, use="undefined"))
    assert_close(measured(scan(tmp_path)).kspace, KSPACE)


def test_once_runs_in_the_first_or_the_last_repetition(tmp_path):
    once = {0: 1, SIZE + 1: 2}
    save(gradient_echo([0, *LINES, 0], labels=lambda number: {"NAV": int(number in once), "ONCE": once.get(number, 0)}))
    lines, navigator = list(KSPACE.transpose(2, 0, 1)), 50 * KSPACE[..., 3]
    source = open_one(scan(tmp_path, [navigator, *lines, *lines, *lines, navigator]))
    assert_close(source.read(0).acquired.kspace, KSPACE)


def with_section(section):
    return lambda text: text.replace("[SHAPES]", f"{section}\n\n[SHAPES]")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(" PMC", " OFF"),
        lambda text: text.replace(" ", "\t").replace("\n", " \r\n"),
        with_section("extension RF_SHIMS 7\n1 2 1 0 1 1.5708"),
    ],
)
def test_harmless_extensions_and_spacing_change_nothing(tmp_path, change):
    save(gradient_echo(labels=lambda number: {"PMC": 0}), change=change)
    assert_close((source := open_one(scan(tmp_path))).read(0).acquired.kspace, KSPACE)
    assert not source.info.warnings


def test_an_unknown_extension_is_named_and_refused_if_it_is_required(tmp_path):
    save(gradient_echo(), change=with_section("extension WOBBLE 7\n1 2"))
    assert "WOBBLE" in open_one(scan(tmp_path)).info.warnings[0]
    save(gradient_echo(), change=with_section("extension WOBBLE 7\n1 2"), RequiredExtensions="WOBBLE")
    assert "WOBBLE" in refusal(scan(tmp_path))


def test_a_list_of_extensions_that_loops_is_refused(tmp_path):
    save(
        gradient_echo(labels=lambda number: {"PMC": 0}), change=lambda text: text.replace("\n1 1 1 0\n", "\n1 1 1 1\n")
    )
    with pytest.raises(DataError, match="broken"):
        Files(path=str(scan(tmp_path))).open()


def test_a_gradient_that_no_block_uses(tmp_path):
    save(gradient_echo(), True, lambda text: text.replace("[TRAP]", "[GRADIENTS]\n900 1000 1 0 0\n\n[TRAP]"))
    assert_close(measured(scan(tmp_path)).kspace, KSPACE)


def rotated(axis, degrees):
    """Each excitation's four blocks, by its angle about the axis."""

    def change(text):
        text = re.sub(r"(?m)^ *(\d+)((?: +\d+){6}) +0$", lambda row: f"{row[1]}{row[2]} {(int(row[1]) + 3) // 4}", text)
        entries = "".join(f"{n + 1} 1 {n + 1} 0\n" for n in range(len(degrees)))
        turns = "".join(
            f"{n + 1} {np.cos(half):g} {' '.join(map(str, np.sin(half) * np.eye(3)[axis]))}\n"
            for n, half in enumerate(np.radians(degrees) / 2)
        )
        return with_section(f"[EXTENSIONS]\n{entries}\nextension ROTATIONS 1\n{turns}")(text)

    return change


@pytest.mark.parametrize(("axis", "degrees"), [(0, 20), (1, 30), (0, 90), (2, 30)])
def test_an_oblique_slice_keeps_its_pixels_and_turns_in_the_patient(tmp_path, axis, degrees):
    save(gradient_echo())
    upright = open_one(scan(tmp_path)).info.layout.affines[0, :3, :3]
    save(gradient_echo(), change=rotated(axis, [degrees] * SIZE))
    assert_close((source := open_one(scan(tmp_path))).read(0).acquired.kspace, KSPACE)
    turn = np.linalg.solve(upright, source.info.layout.affines[0, :3, :3])
    assert np.diag(turn) == pytest.approx(
        np.where(np.arange(3) == (axis + 1) % 3, 1, np.cos(np.radians(degrees))), abs=1e-3
    )


def test_a_localiser_is_refused_by_name(tmp_path):
    save(gradient_echo([*LINES] * 2), change=rotated(0, [0] * SIZE + [90] * SIZE))
    assert "several directions" in refusal(scan(tmp_path, [*KSPACE.transpose(2, 0, 1)] * 2))


def test_dummy_readouts_that_run_once_are_left_out(tmp_path):
    save(gradient_echo([0, 0, *LINES], labels=lambda number: {"ONCE": int(number < 2)}))
    assert_close(measured(scan(tmp_path, [*[3 * KSPACE[..., 16]] * 2, *KSPACE.transpose(2, 0, 1)])).kspace, KSPACE)


def test_rotations_turn_one_spoke_into_all(tmp_path):
    save(gradient_echo([0] * 21), change=rotated(2, 50 * np.arange(21)))
    points = spokes(21, SIZE, step=50)
    assert_close(measured(scan(tmp_path, fourier_sum(IMAGES, points).swapaxes(0, 1))).trajectory, points, 1e-3)


def test_the_halves_of_a_pulse_are_added(tmp_path):
    sequence, outside, readouts = pp.Sequence(), fft(IMAGES[:, ::-1]), []
    for line, sign in ((line, sign) for line in LINES for sign in (1, -1)):
        pulse, select, _ = pp.make_sinc_pulse(0.2, duration=2e-3, slice_thickness=0.005, center_pos=1, return_gz=True)
        pulse.center -= 1e-5
        sequence.add_block(pulse, pp.scale_grad(select, sign))
        sequence.add_block(blip("z", -sign * select.amplitude * (select.fall_time / 2 + 1e-5)))
        sequence.add_block(blip("x", -LEAD), blip("y", line / FOV))
        sequence.add_block(READ, adc())
        readouts.append((KSPACE + 1j * sign * (KSPACE / 2 + outside / 9))[..., line + SIZE // 2])
    save(sequence)
    source = open_one(scan(tmp_path, readouts))
    assert source.info.count == 1 and not source.info.warnings
    assert_close(source.read(0).acquired.kspace, KSPACE)
