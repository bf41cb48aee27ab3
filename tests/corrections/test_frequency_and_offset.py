"""Off-resonance, with and without a field map, and a receiver's constant offset."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import relative_error, stored
from imperfect import coil_images, comb, errors, findings, fourier_sum, late, noise, off_grid, on_grid, save, spokes

import mrirecon
from mrirecon.core.readouts import sample_clock
from mrirecon.corrections.receiver_offset import estimate_offset
from mrirecon.physics.coils.calibration import calibration_data
from mrirecon.physics.fourier import fft, root_sum_of_squares
from mrirecon.physics.operators import fourier_operator


def arms(count=6, size=64, samples=700):
    time = torch.linspace(0, 1, samples).double()
    radii = size / 2 * time * (1.05 / (time + 0.05)).sqrt()
    return torch.view_as_real(radii * torch.exp(2j * math.pi * (radii + torch.arange(count)[:, None]) / count))


READOUTS = {"spokes": spokes(55, 64), "spiral": arms(), "centre-out": spokes(150, 64, 2 * math.pi / 150)[:, 64:]}


def detuned(images, points, cycles):
    kspace = fourier_sum(images, points) * torch.exp(2j * math.pi * cycles * sample_clock(points) / points.shape[1])
    return kspace + noise(kspace, 2e-4 * kspace.abs().max())


@pytest.mark.parametrize("kind", READOUTS)
@pytest.mark.parametrize(("seed", "cycles"), [(0, 0.8), (1, -1.7)])
def test_a_wrong_centre_frequency_is_found_and_not_taken_for_a_delay(kind, seed, cycles):
    found = findings(off_grid(detuned(coil_images(seed), READOUTS[kind], cycles), READOUTS[kind], 64))
    assert list(found) == ["off_resonance"]
    assert found["off_resonance"].values["off_resonance_cycles"] == pytest.approx(cycles, abs=0.1)


@pytest.mark.parametrize("kind", READOUTS)
@pytest.mark.parametrize("seed", range(3))
def test_nothing_fires_on_resonance(kind, seed):
    assert not findings(off_grid(detuned(coil_images(seed), READOUTS[kind], 0), READOUTS[kind], 64))


@pytest.mark.parametrize("kind", ["pieces", "spiral-in"])
def test_other_spirals_are_focused_too(kind):
    points = arms().reshape(24, -1, 2) if kind == "pieces" else arms().flip(1)
    kspace = fourier_sum(coil_images(), points) * torch.exp(2j * math.pi * 0.8 * sample_clock(points) / 700)
    found = findings(off_grid(kspace, points, 64))["off_resonance"]
    assert found.values["off_resonance_cycles"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("cause", ["phase drift", "steady state", "motion", "off-resonance"])
def test_spokes_in_order_are_off_resonant_only_if_they_are(cause):
    points, time = spokes(100, 64, math.pi / 100), torch.arange(100)[:, None] / 100
    factor = {
        "phase drift": torch.exp(1j * time),
        "steady state": 1 + torch.exp(-12 * time),
        "motion": torch.exp(-2j * math.pi * points[..., 0] * time / 64),
        "off-resonance": torch.exp(1j * math.pi * (torch.arange(128) - 64) / 128),
    }[cause]
    found = findings(off_grid(detuned(coil_images(), points, 0) * factor, points, 64))
    assert ("off_resonance" in found) == (cause == "off-resonance")


def test_bipolar_echoes_are_demodulated_in_the_order_of_time(command):
    points = READOUTS["spokes"]
    np.save("k.npy", points)
    echoes = torch.stack([detuned(coil_images(), item, 0.6) for item in (points, points.flip(1))])
    keys = "dataset.trajectory=k.npy dataset.trajectory_units=cycles_per_fov dataset.axes=[echo,coil,spoke,sample]"
    np.save("a.npy", echoes)
    command(f"dataset=file dataset.path=a.npy {keys} method=sense")
    first, second = stored(command.folder / "out", "a")
    assert mrirecon.score(second, first).psnr > 40 and "off-resonance" in command.printed


def test_delays_and_off_resonance_are_told_apart():
    points = READOUTS["spokes"]
    kspace = fourier_sum(coil_images(), late(points, np.diag([0.8, -0.4])))
    found = findings(off_grid(kspace * torch.exp(2j * math.pi * (torch.arange(128) - 64) / 128), points, 64))
    assert found["off_resonance"].values["off_resonance_cycles"] == pytest.approx(1, abs=0.05)
    assert [found["delays"].values[f"delay_{axes}"] for axes in ("yy", "xx")] == pytest.approx([0.8, -0.4], abs=0.05)


def test_the_corrected_spiral_is_sharp():
    before, after = errors(off_grid(detuned(coil_images(), arms(), 0.8), arms(), 64), coil_images(), "off_resonance")
    assert after < before / 2


def test_the_lines_of_a_propeller_are_no_misplaced_spokes():
    lines = torch.complex(*torch.meshgrid(torch.arange(128.0) * 0.48 - 30.72, torch.arange(-4.0, 4), indexing="xy"))
    points = torch.view_as_real(torch.cat([lines * np.exp(1j * math.pi * blade / 10) for blade in range(10)]))
    assert not findings(off_grid(fourier_sum(coil_images(), points), points, 64))


def field_map(size=64):
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    return 130 * torch.exp(-((y + 0.4) ** 2 + x**2) / 0.3) - 40 * x - 30


def under_field(images, points, hertz, times):
    """The exact sum, sample by sample."""
    turned = (images * torch.exp(2j * math.pi * hertz * time) for time in times)
    return torch.cat([fourier_sum(item, points[:, [sample]]) for sample, item in enumerate(turned)], -1)


def test_the_operator_is_the_exact_sum_and_has_its_adjoint():
    points, times, images = arms(3, 32, 200), torch.linspace(0, 0.02, 200), coil_images(size=32)
    kspace = under_field(images, points, field_map(32), times)
    measured = replace(off_grid(kspace, points, 32), field_map=field_map(32), sample_times=times.expand(3, -1))
    fourier, other = fourier_operator(measured), noise(kspace, 1)
    assert relative_error(fourier.forward(images), kspace) < 2e-3
    products = (fourier.forward(images) * other.conj()).sum(), (images * fourier.adjoint(other).conj()).sum()
    assert complex(products[0]) == pytest.approx(complex(products[1]), rel=1e-3)


def test_the_pieces_of_a_long_readout_share_a_clock():
    assert sample_clock(arms(2).reshape(8, -1, 2)).reshape(2, -1).equal(torch.arange(700.0).expand(2, -1))


@pytest.mark.parametrize("method", ["sense", "cs_wavelet", "auto"])
def test_with_its_field_map_a_spiral_comes_within_a_decibel_of_one_on_resonance(command, method):
    points, images, scores = arms(), coil_images(), []
    np.save("k.npy", points)
    np.save("b0.npy", field_map())
    for strength, words in ((0, ""), (1, "dataset.field_map=b0.npy dataset.dwell_time=14.2857"), (1, "")):
        kspace = under_field(images, points, strength * field_map(), torch.arange(700) * 0.01 / 700)
        kspace = kspace + noise(kspace, 2e-4 * kspace.abs().max())
        keys = f"dataset.trajectory=k.npy dataset.trajectory_units=cycles_per_fov method={method} {words}"
        command(f"{save(f'a{len(scores)}.npy', kspace)} {keys} output=o{len(scores)}")
        image = stored(command.folder / f"o{len(scores)}", f"a{len(scores)}")[0]
        scores.append(mrirecon.score(image, root_sum_of_squares(images)).psnr)
    assert scores[1] > scores[0] - 1 > scores[2] + 3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_field_map_of_the_opposite_sign_is_negated(sign):
    points, times = arms(), torch.linspace(0, 0.01, 700)
    measured = off_grid(under_field(coil_images(), points, field_map(), times), points, 64)
    mapped = replace(measured, field_map=sign * field_map(), sample_times=times.expand(6, -1))
    assert ("off_resonance" in findings(mapped)) == (sign < 0)


def test_coil_maps_are_calibrated_through_the_field_map():
    points, times = arms(6, 32, 200), torch.linspace(0, 1, 200).sqrt() / 100
    plain = off_grid(kspace := fourier_sum(coil_images(size=32), points), points, 32)
    keys = {"field_map": torch.full((32, 32), 200.0), "sample_times": times.expand(6, -1)}
    mapped = replace(plain, kspace=(kspace * torch.exp(400j * math.pi * times)).to(plain.kspace), **keys)
    assert relative_error(calibration_data(mapped)[0], calibration_data(plain)[0]) < 0.01


def test_a_series_takes_a_field_map():
    points, times, images = arms(8, 32, 150), torch.linspace(0, 0.01, 150), coil_images(size=32)
    whole = off_grid(under_field(images, points, field_map(32), times), points, 32)
    mapped = replace(whole, field_map=field_map(32), sample_times=times.expand(8, -1))
    series = ([item.at(torch.arange(n % 2, 8, 2)) for n in range(4)] for item in (mapped, whole))
    found = [mrirecon.reconstruct(frames, "cs_temporal", iterations=30).magnitude[1] for frames in series]
    assert relative_error(found[0], truth := root_sum_of_squares(images)) < 0.7 * relative_error(found[1], truth)


def test_a_field_map_that_cannot_be_used_is_refused(command):
    np.save("k.npy", points := arms(3, 32, 200))
    np.save("b0.npy", field_map(32))
    np.save("small.npy", field_map(16))
    line = f"{save('a.npy', fourier_sum(coil_images(size=32), points))} dataset.trajectory=k.npy"
    line += " dataset.trajectory_units=cycles_per_fov dataset.field_map="
    assert "dataset.dwell_time" in command.error(f"{line}b0.npy")
    assert "32 × 32" in command.error(f"{line}small.npy dataset.dwell_time=10")
    assert "microseconds" in command.error(f"{line}b0.npy dataset.dwell_time=10000")
    assert "too short" in command.error(f"{line}b0.npy dataset.dwell_time=1e-5")
    command(f"{line}b0.npy dataset.dwell_time=10 method=zero_filled export=[kspace] output=problem")
    assert np.allclose(np.load("problem/kspace/a.npz")["field_map"][0], field_map(32))
    assert "dataset.field_map" in command.error(f"{line}b0.npy dataset.dwell_time=10 method=kspace_inr")


@pytest.mark.parametrize("kind", ["lines", "alternating lines", "spokes"])
def test_a_receivers_offset_is_removed(kind):
    points = READOUTS["spokes"]
    clean = (
        off_grid(fourier_sum(coil_images(), points), points, 64)
        if kind == "spokes"
        else on_grid(fft(coil_images()), comb(64))
    )
    offset = 2 * clean.kspace[..., :8].std() * torch.exp(1j * torch.arange(4))[:, None, None]
    offset = offset * (-1) ** (torch.arange(clean.kspace.shape[-1]) * ("alternating" in kind))
    spoilt = replace(clean, kspace=clean.kspace + offset * (1 if clean.mask is None else clean.mask))
    assert "offset" in findings(spoilt) and "offset" not in findings(clean)
    assert (estimate_offset(spoilt)(spoilt).kspace - clean.kspace).abs().max() < 0.15 * offset.abs().max()


def test_a_point_in_the_middle_is_no_offset():
    point = torch.zeros(2, 32, 32, dtype=torch.complex64)
    point[:, 16, 16] = 1
    assert estimate_offset(on_grid(fft(point))) is None
