"""The API and the command line go through one pipeline, and a scan carries what that needs."""

import csv
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from helpers import coil_scan, relative_error, stored
from imperfect import coil_images, comb, fourier_sum, late, noise, on_grid, spokes
from scan_files import header_xml, write_hdf5

import mrirecon
from mrirecon.core.estimators import Estimators
from mrirecon.data.formats.arrays.samples import Samples
from mrirecon.physics.fourier import fft, ifft
from mrirecon.training.examples import augment

LINES = {"sampling": "equispaced", "R": 2, "acs": 12}


def volume(planes=6):
    return torch.stack([coil_images(0, 32, 4) * (1 + plane / 4) for plane in range(planes)], 1)


def a_slice():
    return "demo", {"image_size": 32, "coils": 4, "phase": True, "noise": 0.01}, LINES, "auto", {}


def a_volume():
    np.save("scan.npy", (fft(volume(), (1, 2, 3)) * comb(32)).numpy())
    return "file", {"path": "scan.npy", "axes": ["coil", "z", "y", "x"]}, {"sampling": "acquired"}, "grappa", {}


def a_full_volume():
    np.save("scan.npy", fft(volume(), (1, 2, 3)).numpy())
    return "file", {"path": "scan.npy", "axes": ["coil", "z", "y", "x"]}, LINES, "sense", {"planes": True}


def a_stack_of_stars():
    points = spokes(25, 32)
    partitions = [fourier_sum(item, late(points, np.eye(2))) for item in fft(volume(4), (1,)).unbind(1)]
    stack = torch.cat([torch.nn.functional.pad(points, (1, 0), value=kz) for kz in range(-2, 2)])
    np.save("scan.npy", torch.cat(partitions, 1).numpy()), np.save("points.npy", stack.numpy())
    settings = {"path": "scan.npy", "axes": ["coil", "spoke", "sample"], "trajectory": "points.npy"}
    settings |= {"trajectory_units": "cycles_per_fov", "image_size": [4, 32, 32]}
    return "file", settings, {"sampling": "acquired"}, "sense", {}


def fastmri():
    """Its spike must be left alone, as the challenge's scores are of the files as they are."""
    kspace = fft(coil_images(0, 48, 4))
    kspace[:, 5, 10] += kspace.abs().max() / 2
    write_hdf5("scan.h5", kspace=kspace[None].numpy(), ismrmrd_header=header_xml((48, 48), (32, 32)))
    return "fastmri", {"path": "scan.h5"}, LINES, "sense", {}


def skm_tea():
    images = coil_images(0, 32, 4)
    images = images + noise(images, 0.05 * images.abs().max())
    maps = ifft(fft(images) * torch.outer(*[torch.hann_window(32) ** 8] * 2))
    maps = maps / maps.norm(dim=0)
    arrays = {"kspace": fft(images).permute(1, 2, 0)[None, :, :, None], "maps": maps.permute(1, 2, 0)[None, ..., None]}
    arrays["target"] = (maps.conj() * images).sum(0)[None, ..., None, None]
    write_hdf5("scan.h5", **{name: array.numpy() for name, array in arrays.items()})
    with h5py.File("scan.h5", "a") as file:
        file["masks/poisson_2.0x"] = comb(32).expand(32, 32)[2:-2].numpy()
    return "skm_tea", {"path": "scan.h5"}, {"sampling": "stored", "R": 2}, "sense", {}


def skm_tea_as_a_file():
    return "file", skm_tea()[1], LINES, "sense", {}


def typed(dataset, settings, sampling, method, correct):
    keys = {"dataset": dataset, "method": method, **sampling}
    keys |= {f"dataset.{key}": value for key, value in settings.items()}
    keys |= {f"correct.{key}": value for key, value in correct.items()}
    return " ".join(f"{key}={value}".replace(" ", "").replace("'", "") for key, value in keys.items())


@pytest.mark.parametrize(
    "case", [a_slice, a_volume, a_full_volume, a_stack_of_stars, fastmri, skm_tea, skm_tea_as_a_file]
)
@pytest.mark.slow
def test_the_api_gives_the_image_and_the_scores_of_the_command_line(command, case):
    dataset, settings, sampling, method, correct = described = case()
    metrics = command(typed(*described))
    (name,) = metrics["volumes"]
    scan = next(mrirecon.load(dataset, **settings))
    sampled = mrirecon.undersample(scan, **sampling)
    result = mrirecon.reconstruct(sampled.measured, method, correct=correct)
    for key, found in {"reconstruction": result.magnitude, "image": result.image, "maps": result.maps}.items():
        if found is not None:
            assert relative_error(found, stored(command.folder / "out", name, key).reshape(found.shape)) < 1e-3, key
    assert ("planes" in result.details.get("corrections", "")) == (result.magnitude.ndim == 3)
    if sampled.reference is not None:
        assert mrirecon.score(result.magnitude, sampled.reference).psnr == pytest.approx(metrics["psnr"], abs=0.02)
    if sampling["sampling"] == "acquired":
        assert torch.equal(mrirecon.reconstruct(scan, method).magnitude, result.magnitude)


def test_a_keyword_wins_over_the_data_sets_default(command):
    measured = mrirecon.undersample(next(mrirecon.load("fastmri", **fastmri()[1])), **LINES).measured
    assert "spikes" not in mrirecon.reconstruct(measured, "sense").details
    assert mrirecon.reconstruct(measured, "sense", correct={"auto": True}).details["corrections"] == "spikes"
    scan = next(mrirecon.load("skm_tea", **skm_tea()[1]))
    assert relative_error(mrirecon.reconstruct(scan, "zero_filled").magnitude, scan.reference) < 1e-4
    summed = mrirecon.reconstruct(scan, "zero_filled", combine="rss").magnitude
    assert relative_error(summed, ifft(scan.acquired.kspace).norm(dim=0)) < 1e-4


def test_a_scan_knows_its_position_and_no_method_does(command):
    np.save("scan.npy", fft(coil_images(0, 32, 2)).expand(2, 3, -1, -1, -1).numpy())
    scans = list(mrirecon.load("file", path="scan.npy", axes=["echo", "slice", "coil", "y", "x"]))
    assert scans[5].position == {"echo": 1, "slice": 2} and scans[5].affine is None
    first, second = (scan.affine for scan in mrirecon.load("demo", slices=[3, 4]))
    assert np.allclose(second[:3, 3] - first[:3, 3], first[:3, 0])

    class Looks:
        def reconstruct(self, measured, progress):
            assert measured.origin.key is None
            return mrirecon.DataTerm(measured).zero_filled

    mrirecon.reconstruct(scans[5], Looks())


def test_a_file_of_one_slice_is_read_once(command, monkeypatch):
    np.save("scan.npy", (fft(coil_images(0, 32, 4)) * comb(32)).numpy())
    reads, read = [], Samples.read
    monkeypatch.setattr(Samples, "read", lambda *arguments: reads.append(1) or read(*arguments))
    mrirecon.load("file", path="scan.npy", axes=["coil", "y", "x"], correct={"auto": False})
    to_open, reads[:] = len(reads), []
    command("dataset=file dataset.path=scan.npy dataset.axes=[coil,y,x] method=sense")
    assert len(reads) == to_open


def test_the_api_leaves_its_input_as_it_is(monkeypatch):
    monkeypatch.setattr("mrirecon.pipeline.pipeline.LARGE_BYTES", 1)
    kspace = fft(volume(16), (1, 2, 3))
    kspace += noise(kspace, 1e-3)
    kspace[:, 2, 5, 10] += kspace.abs().max()
    measured = on_grid(kspace, comb(32))
    before = measured.kspace.clone()
    assert mrirecon.reconstruct(measured, "grappa").details["spikes"] == 1 and torch.equal(measured.kspace, before)


def test_the_stored_trajectory_and_mask_are_the_corrected_ones(command):
    points = spokes(55, 64)
    true = late(points, np.diag([1.5, 0.8]))
    np.save("radial.npy", fourier_sum(coil_images(), true).numpy()), np.save("points.npy", points.numpy())
    keys = "dataset.axes=[coil,spoke,sample] dataset.trajectory=points.npy dataset.trajectory_units=cycles_per_fov"
    command(f"dataset=file dataset.path=radial.npy {keys} dataset.image_size=64 method=zero_filled")
    assert np.abs(stored(command.folder / "out", "radial", "trajectory")[0] - true.numpy()).max() < 0.03
    kspace = fft(coil_images()) * comb(64)
    kspace[:, 7, 10] += kspace.abs().max() / 2
    np.save("lines.npy", kspace.numpy())
    command("dataset=file dataset.path=lines.npy dataset.axes=[coil,y,x] method=zero_filled output=lines")
    mask = stored(command.folder / "lines", "lines", "mask")[0]
    assert np.argwhere(mask != comb(64).numpy()).tolist() == [[7, 10]]


@pytest.mark.parametrize(("method", "compress"), [("zero_filled", None), ("zero_filled", 3), ("sense", 3)])
def test_the_phase_runs_on_from_plane_to_plane(method, compress):
    """The second coil turns slowly against the others, which takes an eigenvector through a change of sign."""
    images = coil_images(0, 32, 4)[:, None].repeat(1, 24, 1, 1)
    images[1:] *= torch.exp(2j * torch.pi * torch.arange(24) / 24)[:, None, None]
    measured = on_grid(fft(images, (1, 2, 3)), comb(32))
    measured = replace(measured, origin=replace(measured.origin, readout_axis=0))
    image = mrirecon.reconstruct(
        measured, method, correct={"auto": False, "planes": True}, coils={"compress": compress}
    ).image
    assert (image[1:] * image[:-1].conj()).sum((1, 2)).angle().abs().max() < 0.5


def test_the_planes_of_a_stack_have_their_own_rows_in_any_number_of_processes(command):
    line = typed(*a_stack_of_stars())
    command(f"{line} holdout=score")
    assert command(f"{line} holdout=score device.processes=2 output=two")["processes"] == 2
    assert np.array_equal(stored(command.folder / "out", "scan"), stored(command.folder / "two", "scan"))
    rows = list(csv.DictReader((command.folder / "out/metrics.csv").read_text().splitlines()))
    assert [row["corrections"] for row in rows] == ["delays planes"] * 4


def test_augmentation_keeps_the_noise_covariance_and_the_stored_masks(command):
    scan = next(mrirecon.load("skm_tea", **skm_tea()[1]))
    scan = replace(scan, acquired=replace(scan.acquired, noise_covariance=torch.eye(4) + 0j))
    for seed in range(6):
        varied = augment(scan, 0.5, torch.Generator().manual_seed(seed))
        assert torch.equal(varied.acquired.noise_covariance, scan.acquired.noise_covariance)
        assert torch.equal(*(mrirecon.undersample(item, "stored", R=2).measured.mask for item in (varied, scan)))


@pytest.mark.parametrize("sampling", ["golden", "equispaced"])
def test_auto_keeps_the_constants_that_it_was_trained_with(sampling):
    measured = mrirecon.undersample(coil_scan(32, 2, noise=0.02), sampling, R=2).measured
    changed = replace(measured, estimators=Estimators(bright_quantile=0.7, outer_divisor=2, density_iterations=2))
    auto, sparse = (
        [mrirecon.reconstruct(item, name).magnitude for item in (measured, changed)] for name in ("auto", "cs_wavelet")
    )
    assert torch.equal(*auto) and relative_error(*sparse) > 1e-3


def test_dir_lists_the_api():
    assert [name for name in dir(mrirecon) if not name.startswith("__")] == sorted(mrirecon.__all__)


@pytest.mark.parametrize("gain", [1, 1000])
def test_an_image_that_blew_up_draws_a_warning(caplog, gain):
    class Scaled:
        def reconstruct(self, measured, progress):
            return gain * mrirecon.DataTerm(measured).zero_filled

    mrirecon.reconstruct(on_grid(fft(coil_images(0, 32, 4)), comb(32)), Scaled())
    assert ("diverged" in caplog.text) == (gain > 1)
