"""Many slices, and volumes: side by side, by planes, and on fewer coils."""

import csv
import multiprocessing
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from helpers import coil_scan, random_complex, relative_error, stored

import mrirecon
from mrirecon.data.layout import Layout
from mrirecon.methods.auto.method import default_auto
from mrirecon.methods.auto.neighbours import Hint, leaders
from mrirecon.methods.auto.strip import Strip
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.fourier import fft, ifft, resize, root_sum_of_squares
from mrirecon.pipeline.pipeline import _adjacent
from mrirecon.runs.folder_store import FolderStore

EXAM = "method=auto dataset.coils=4 dataset.noise=0.004 dataset.phase=true dataset.slices=14:21 R=2 acs=12"


def rows_of(folder):
    return list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))


def test_results_depend_neither_on_the_processes_nor_on_an_interruption(command, monkeypatch):
    assert command(EXAM)["processes"] == 1
    assert [row.get("followed_neighbours") for row in rows_of(command.folder / "out")] == ["1", "", *"111", "", "1"]
    store, calls = FolderStore.put, []

    def store_and_stop(*arguments):
        store(*arguments)
        calls.append(arguments)
        if len(calls) == 4:
            raise mrirecon.DataError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(FolderStore, "put", store_and_stop)
        command.error(f"{EXAM} output=divided")
    metrics = command(f"{EXAM} output=divided device.processes=2")
    assert metrics["processes"] == 2 and not multiprocessing.active_children()
    assert np.array_equal(stored(command.folder / "out"), stored(command.folder / "divided"))


def test_following_the_neighbours_loses_next_to_nothing(command):
    alone = command(f"{EXAM} method.trust_neighbours=false output=alone")
    assert "followed_neighbours" not in rows_of(command.folder / "alone")[1]
    assert command(EXAM)["psnr"] > alone["psnr"] - 0.3


def test_following_does_not_cut_a_slow_fit_short(command):
    line = "method=auto dataset.image_size=64 dataset.coils=8 dataset.noise=0.002 dataset.slices=19:22 sampling=poisson"
    for name, trust in (("following", "true"), ("alone", "false")):
        command(f"{line} R=5 method.trust_neighbours={trust} output={name}")
    followed, alone = (rows_of(command.folder / name)[1] for name in ("following", "alone"))
    assert followed["followed_neighbours"] == "1" and float(followed["psnr"]) > float(alone["psnr"]) - 0.6


def test_a_slice_that_is_sampled_otherwise_gets_its_own_trial(command):
    scan = coil_scan([48, 48], 6, noise=0.002)
    dense, sparse = (mrirecon.undersample(scan, "equispaced", R=rate, acs=12).measured.kspace for rate in (2, 4))
    np.save("mixed.npy", torch.stack([sparse, dense, dense, dense]))
    command("dataset=file dataset.path=mixed.npy dataset.axes=[slice,coil,y,x]")
    assert [row["followed_neighbours"] for row in rows_of(command.folder / "out")] == ["", "", "1", ""]


@pytest.mark.parametrize("change", [{"steps": 0}, {"cs_share": 0.6}])
def test_no_slice_follows_one_that_did_better_without_the_prior(change):
    auto, suited = default_auto(True), {"steps": 12, "cs_share": 0, "misfit": 1, "blindness": 0.3, "acceleration": 3}
    assert auto.hint(suited) == Hint(12, 0.3, 1, 1, (3,)) and auto.hint(suited | change) is None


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
    monkeypatch.setattr("mrirecon.pipeline.memory_estimate.usable_bytes", lambda: 1e8)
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


BY_PLANES = "dataset=file dataset.path=a.npy dataset.axes=[coil,z,y,x] dataset.centred=both correct.planes=true"
EVERY_OTHER = (torch.arange(28) % 2 == 0) | ((torch.arange(28) - 14).abs() < 6)


def noisy(kspace, level):
    return kspace + level * torch.randn(kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0))


def error_of(command, images, words="method=sense", name="out"):
    command(f"{BY_PLANES} {words} output={name}")
    return relative_error(stored(command.folder / name, "a"), root_sum_of_squares(images))


def test_a_spike_is_taken_out_before_a_volume_is_split(command, volume):
    kspace = fft(volume, (1, 2, 3)) * EVERY_OTHER
    np.save("a.npy", kspace)
    clean = error_of(command, volume)
    kspace[:, 2, 25, 22] += kspace.abs().amax((1, 2, 3))
    np.save("a.npy", kspace)
    assert error_of(command, volume, name="spiked") < 1.1 * clean and "Left out 1 sample" in command.printed


def test_an_asymmetric_echo_is_recovered_once_the_planes_are_joined(command, volume):
    images, measured = volume.movedim(2, 1), (torch.arange(32) >= 10)[:, None, None]
    np.save("a.npy", fft(images, (1, 2, 3)) * EVERY_OTHER * measured)
    assert error_of(command, images) < 0.7 * error_of(
        command, images, "method=sense correct.partial_fourier=false", "b"
    )
    assert np.array_equal(stored(command.folder / "out", "a", "mask")[0], (EVERY_OTHER & measured).expand(32, 8, 28))


def test_planes_of_air_stay_zero_filled_and_a_small_object_is_not_air(command, volume):
    images, level = torch.nn.functional.pad(volume, (0, 0, 0, 0, 3, 3)), 0.01 * volume.abs().max()
    images[:, 0, 9, 9] = 15 * level
    np.save("a.npy", noisy(fft(images, (1, 2, 3)), level) * EVERY_OTHER)
    command(f"{BY_PLANES} method=sense")
    assert [bool(row["air"]) for row in rows_of(command.folder / "out")] == [0, 1, 1, *[0] * 8, 1, 1, 1]
    assert np.array_equal(*(stored(command.folder / "out", "a", key)[1] for key in ("reconstruction", "zero_filled")))


def test_given_maps_may_be_zero_in_some_planes(command, volume):
    images = torch.nn.functional.pad(volume, (0, 0, 0, 0, 2, 2))
    np.save("a.npy", noisy(fft(images, (1, 2, 3)), 1e-3 * volume.abs().max()) * EVERY_OTHER)
    np.save("maps.npy", images / root_sum_of_squares(images).clamp_min(1e-9))
    assert error_of(command, images, "method=sense dataset.maps=maps.npy") < 0.03


def test_dropping_coils_leaves_the_reference_alone(command):
    clean = coil_scan(64, 16).acquired.kspace
    gains = torch.tensor([1, 1, 8, *[1] * 13])[:, None, None]
    kspace = clean + gains * noisy(0 * clean, 0.02 * ifft(clean).abs().max())
    np.save("a.npy", kspace)
    for name, drops in (("all", False), ("fewer", True)):
        command(f"dataset=file dataset.path=a.npy method=sense R=2 acs=16 coils.drop_empty={drops} output={name}")
    (row,) = rows_of(command.folder / "fewer")
    assert int(row["virtual_coils"]) < 16 and row["corrections"] == "noise"
    assert relative_error(*(stored(command.folder / name, "a", "reference") for name in ("all", "fewer"))) < 1e-6


def test_only_adjacent_slices_of_one_echo_are_neighbours():
    layout = Layout.regular({"slice": 6, "echo": 2})
    assert _adjacent(layout, [0, 1, 2, 3, 4, 5, 10, 11]) == [[0, 2, 4], [10], [1, 3, 5], [11]]


def test_a_bad_input_is_named_and_those_before_it_are_finished(command):
    (command.folder / "in").mkdir()
    kspace = resize(coil_scan(32, 3).acquired.kspace, (32, 26)).expand(2, -1, -1, -1)
    np.save("in/a.npy", kspace * ((torch.arange(26) - 13).abs() != 9))
    np.save("in/b.npy", kspace * (torch.arange(26) % 2 == 1))
    assert "b, slice 0: Coil maps" in command.error("dataset=file dataset.path=in dataset.axes=[slice,coil,y,x]")
    assert stored(command.folder / "out", "a").shape == (2, 32, 26)


@pytest.mark.parametrize("count", [1, 2, 3, 9, 16, 57])
def test_no_slice_lies_far_from_a_trial(count):
    chosen = leaders(count, "few", of_planes=False)
    assert len(chosen) == min(max(-(-count // 8), 2), count) == len(set(chosen))
    assert max(min(abs(position - other) for other in chosen) for position in range(count)) <= 4


def test_many_trials_lie_where_they_did_in_the_second_release(command):
    command(f"{EXAM} method.trials=many")
    assert [row.get("followed_neighbours") for row in rows_of(command.folder / "out")] == ["", *"1111", "", ""]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("spot", [0, 0.15])
def test_the_strip_is_the_same_problem_and_holds_a_faint_spot_far_from_the_rest(transposed, spot):
    images = resize(ifft(coil_scan(32, 4).acquired.kspace), (96, 32))
    images[:, 12, 9] += spot * images.abs().max()
    images, lines = images / root_sum_of_squares(images).max(), (torch.arange(32) % 2 == 0).expand(96, 32)
    images, lines = (images.mT, lines.T) if transposed else (images, lines)
    kspace = (fft(images) + 0.004 * random_complex(*images.shape)) * lines
    data = mrirecon.DataTerm(mrirecon.Measurement(kspace, lines.shape, lines, maps=torch.ones_like(kspace) / 2))
    strip = Strip.of(data, 0.004)
    assert (
        (strip.start <= 12) == bool(spot) and strip.start + strip.length >= 62 and strip.length <= 40 + 24 * bool(spot)
    )
    part = mrirecon.DataTerm(strip.measured)
    found = strip.embedded(data_consistency(part, part.zero_filled, True))
    assert relative_error(found.coil_images, data_consistency(data, data.zero_filled, True).coil_images) < 0.02
    assert (
        Strip.of(mrirecon.DataTerm(replace(data.measured, mask=lines & lines.flip(0, 1).roll(1, 0).triu())), 0.004)
        is None
    )
