"""Many slices, and volumes: side by side, by planes, and on fewer coils."""

import csv
import multiprocessing

import h5py
import numpy as np
import pytest
import torch
from helpers import coil_scan, relative_error, stored

import mrirecon
from mrirecon.physics.fourier import fft, ifft, root_sum_of_squares
from mrirecon.runs import pieces

EXAM = "method=auto dataset.coils=4 dataset.noise=0.004 dataset.phase=true dataset.slices=14:21 R=2 acs=12"


def rows_of(folder):
    return list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))


def test_results_depend_neither_on_the_processes_nor_on_an_interruption(command, monkeypatch):
    assert command(EXAM)["processes"] == 1
    assert [row.get("followed_neighbours") for row in rows_of(command.folder / "out")] == ["", *"1111", "", ""]
    store, calls = pieces.store_piece, []

    def store_and_stop(*arguments):
        store(*arguments)
        calls.append(arguments)
        if len(calls) == 4:
            raise mrirecon.DataError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(pieces, "store_piece", store_and_stop)
        command.error(f"{EXAM} output=divided")
    metrics = command(f"{EXAM} output=divided device.processes=2")
    assert metrics["processes"] == 2 and not multiprocessing.active_children()
    assert np.array_equal(stored(command.folder / "out"), stored(command.folder / "divided"))


def test_following_the_neighbours_loses_next_to_nothing(command):
    alone = command(f"{EXAM} method.trust_neighbours=false output=alone")
    assert "followed_neighbours" not in rows_of(command.folder / "alone")[1]
    assert command(EXAM)["psnr"] > alone["psnr"] - 0.3


def test_a_workers_error_and_warning_arrive_as_messages(command):
    line = "dataset.coils=4 dataset.slices=[3,9] device.processes=2"
    assert "Raise acs" in command.error(f"{line} method=sense sampling=equispaced acs=0")
    command(
        "dataset=phantom dataset.image_size=32 dataset.slices=[9,20] method=auto sampling=golden R=2 device.processes=2"
    )
    assert "falls back" in command.printed and "falls back" in (command.folder / "out/run.log").read_text()


@pytest.fixture
def volume(command):
    scan = next(mrirecon.load("demo", volume=True, slices="14:22", image_size=[8, 32, 28], coils=3, phase=True))
    return ifft(scan.acquired.kspace, (1, 2, 3))


@pytest.mark.parametrize("readout", [0, 1, 2])
def test_a_volume_is_solved_as_the_planes_across_its_readout(command, volume, readout):
    images = volume.movedim(1, 1 + readout)
    offsets = torch.arange(28) - 14
    mask = (
        (((offsets + torch.arange(32)[:, None]) % 2 == 0) | (offsets.abs() < 6)).expand(8, 32, 28).movedim(0, readout)
    )
    np.save("a.npy", fft(images, (1, 2, 3)) * mask)
    line = "dataset=file dataset.path=a.npy dataset.axes=[coil,z,y,x] dataset.centred=both correct.planes=true"
    metrics = command(f"{line} method=sense")
    assert (
        f"8 planes across its readout, which runs along {'zyx'[readout]}" in command.printed and metrics["scans"] == 1
    )
    with h5py.File("out/reconstructions/a.h5") as file:
        assert np.array_equal(file["mask"][0], mask) and file["maps"].shape == (1, *images.shape)
        assert relative_error(file["reconstruction"][()], root_sum_of_squares(images)) < 0.05
        assert relative_error(file["maps"][0] * file["image"][()], images) < 0.08
    assert not (command.folder / "out/unfinished").exists()


def test_a_full_volume_is_thinned_and_scored_plane_by_plane(command, volume, monkeypatch):
    for module in ("guards", "arrays.samples"):
        monkeypatch.setattr(f"mrirecon.data.formats.{module}.LARGE_BYTES", 1)
    np.save("a.npy", np.asfortranarray(fft(volume, (1, 2, 3))))
    metrics = command("dataset=file dataset.path=a.npy dataset.axes=[coil,z,y,x] method=grappa R=2 acs=12")
    assert metrics["psnr"] > 30 and metrics["achieved_R"] == pytest.approx(28 / 20)
    assert relative_error(stored(command.folder / "out", "a", "reference"), root_sum_of_squares(volume)) < 1e-5


def test_a_volume_that_cannot_fit_is_refused_with_a_setting_that_works(command, volume, monkeypatch):
    monkeypatch.setattr("mrirecon.runs.fitting_in.usable_bytes", lambda: 1e8)
    line = "dataset.volume=true dataset.slices=14:22 dataset.image_size=[8,32,28] method=sense sampling=poisson"
    assert "correct.planes=true" in command.error(f"{line} R=2 acs=8")
    assert command(f"{line} R=2 acs=8 correct.planes=true")["psnr"] > 15


@pytest.mark.parametrize("method", ["sense", "auto"])
def test_dropping_empty_coils_loses_nothing(method):
    sampled = mrirecon.undersample(coil_scan(64, 24, noise=0.01), "equispaced", R=3, acs=16)
    whole, fewer = (mrirecon.reconstruct(sampled.measured, method, coils={"drop_empty": on}) for on in (False, True))
    assert fewer.details["virtual_coils"] <= 16 and fewer.maps.shape == whole.maps.shape
    assert relative_error(fewer.zero_filled, whole.zero_filled) < 1e-5
    before, after = (mrirecon.score(result.magnitude, sampled.reference).psnr for result in (whole, fewer))
    assert after > before - 0.15
