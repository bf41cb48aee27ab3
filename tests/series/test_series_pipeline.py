"""A series through the pipeline: one calibration, patterns that change, windows, a lab's code, and what is stored."""

import csv
import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import torch
from helpers import relative_error, stored, write
from movies import cine, line_masks, on_lines, on_spokes, psnr_of, with_coils
from PIL import Image
from scan_files import GOLDEN, fft, fourier_sum, spokes, write_cfl
from scipy.ndimage import gaussian_filter, shift

import mrirecon
from mrirecon.cli.main import main
from mrirecon.core.settings import SeriesSettings
from mrirecon.physics.series.merging import merged
from mrirecon.pipeline.series import Frames, windows_of
from mrirecon.runs.folder_store import FolderStore

DEMO = "dataset=demo_cine dataset.image_size=32 dataset.coils=2"


def patterns(sampling, **settings):
    sampled = mrirecon.undersample(mrirecon.load("demo_cine", image_size=32, slices="0:4"), sampling, **settings)
    return [item.measured.trajectory if item.measured.mask is None else item.measured.mask for item in sampled]


@pytest.mark.parametrize(
    "sampling",
    ["golden", "uniform", "random", "stratified", "spiral", "equispaced", "random_lines", "golden_lines", "poisson"],
)
def test_a_pattern_changes_with_the_frame_unless_it_is_told_not_to(sampling):
    settings = {"R": 4} | ({"acs": 2} if sampling in ("equispaced", "random_lines", "golden_lines", "poisson") else {})
    changing, fixed = patterns(sampling, **settings), patterns(sampling, per_frame=False, **settings)
    assert len({item.numpy().tobytes() for item in changing}) == 4
    assert all(item.equal(changing[0]) for item in fixed)


def test_golden_angles_run_on_and_interleaved_lines_fill_k_space():
    directions = torch.cat(patterns("golden", spokes=5))[:, -1]
    turns = np.degrees(np.diff(np.arctan2(directions[:, 1], directions[:, 0]))) % 180
    assert turns == pytest.approx([GOLDEN] * 19, abs=1e-3)
    assert (torch.stack(patterns("equispaced", R=4, acs=0)).sum(0) == 1).all()
    lines = torch.stack(patterns("golden_lines", R=4, acs=2))[:, 0]
    assert (lines.sum(1) == 8).all() and lines[:, 8:24].sum() > 1.5 * (lines.sum() - lines[:, 8:24].sum())


def test_the_frames_of_a_simulated_series_have_the_same_coils():
    first, last = (scan.acquired.kspace for scan in mrirecon.load("demo_cine", image_size=32, slices=[0, 19]))
    assert 0 < relative_error(first, last) < 0.2


@pytest.mark.parametrize("method", ["sense", "cs_low_rank", "auto", "grappa"])
def test_frames_without_a_centre_are_calibrated_from_all(method):
    masks = np.broadcast_to((np.arange(48) + np.arange(6)[:, None, None]) % 2 == 0, (6, 48, 48)).copy()
    series = on_lines(movie := cine(48, 6), masks, coils=4)
    assert psnr_of(series, movie, method) > psnr_of(series, movie, "zero_filled") + 8
    with pytest.raises(mrirecon.MriReconError, match=r"centre|calibration"):
        mrirecon.reconstruct(series, method if method != "cs_low_rank" else "sense", series={"solve": "separate"})


def test_a_frame_that_lacks_its_centre_and_a_segment_is_filled_from_the_others():
    masks = line_masks(8, 48, 3, centre=8)
    masks[3, :, 18:] = False
    result = mrirecon.reconstruct(on_lines(movie := cine(), masks), "cs_temporal")
    assert relative_error(result.magnitude[3], movie[3]) < 0.2 < relative_error(result.zero_filled[3], movie[3]) / 3


def test_a_gradient_delay_is_found_from_frames_too_thin_to_show_it():
    frames = []
    for number, images in enumerate(with_coils(movie := np.repeat(cine(48, 1), 12, 0))):
        true, nominal = (spokes(3, 96, start=3 * number * GOLDEN, oversampling=2, delay=d) for d in (0.7, 0))
        frames.append(mrirecon.Measurement(fourier_sum(images, true), (48, 48), trajectory=nominal.astype("f4")))
    result = mrirecon.reconstruct(frames, "cs_low_rank", iterations=40)
    assert (result.details["delay_yy"], result.details["delay_xx"]) == pytest.approx((0.7, 0.7), abs=0.05)
    plain = psnr_of(frames, movie, "cs_low_rank", iterations=40, correct={"auto": False})
    assert mrirecon.score(result.magnitude, movie).psnr > plain + 3


def test_compression_and_whitening_are_those_of_the_whole_series():
    series = on_lines(movie := cine(), coils=12)
    covariance = torch.diag(torch.linspace(1, 3, 12)) + 0j
    whitened = series.mapped(lambda frame: replace(frame, noise_covariance=covariance))
    plain = psnr_of(series, movie, "cs_low_rank", iterations=30, coils={"drop_empty": False})
    for given, coils in ((series, {"compress": 6}), (series, {}), (whitened, {})):
        assert psnr_of(given, movie, "cs_low_rank", iterations=30, coils=coils) > plain - 0.5


@pytest.mark.parametrize("count", [*range(2, 40, 3), 300, 1001])
def test_windows_hold_each_frame_once_or_in_one_overlap(count):
    windows = windows_of(Frames(tuple(range(count))), SeriesSettings(window=12, overlap=4))
    assert [index for window in windows for index in window.own] == list(range(count))
    assert all(window.head + window.tail <= len(window.frames.indices) <= 12 for window in windows)
    for early, late in pairwise(windows):
        assert early.frames.indices[-4:] == late.frames.indices[:4]


def test_the_join_of_two_windows_does_not_show():
    class OwnErrors:
        """Each window is off by something else, as its streaks are."""

        needs_series = True

        def reconstruct(self, series, progress):
            return torch.full(series.shape, 1.0 if series.times[0] == 0 else 2.0)

    series = on_spokes(cine(24, 16), 3, coils=1, times=range(16))
    levels = mrirecon.reconstruct(series, OwnErrors(), series={"window": 12, "overlap": 4}).magnitude.mean((1, 2))
    assert (levels / levels[0]).tolist() == pytest.approx([1] * 6 + [1.2, 1.4, 1.6, 1.8] + [2] * 6, rel=1e-4)


def test_a_body_that_moves_far_still_gets_its_coil_maps():
    """Its merged spokes disagree so much that ESPIRiT's usual threshold leaves no null space."""
    movie = np.stack([shift(cine()[0], (1.2 * frame, 0)) for frame in range(-3, 3)])
    found, right = (
        mrirecon.reconstruct(on_spokes(movie), "cs_low_rank", iterations=2).maps,
        with_coils(0 * movie + 1)[0],
    )
    assert np.abs((found.numpy().conj() * right).sum(0))[movie.mean(0) > 0.2].mean() > 0.98


@pytest.mark.parametrize("method", ["cs_low_rank method.iterations=5", "dynamic_inr method.steps=3"])
@pytest.mark.parametrize("stop", [2, 11])
def test_a_long_series_resumes_to_the_same_movie(command, monkeypatch, method, stop):
    line = f"{DEMO} method={method} sampling=golden R=8 series.window=9 series.overlap=2"
    command(f"{line} output=whole")
    put, calls = FolderStore.put, []

    def counted(self, key, solved):
        calls.append(key)
        if len(calls) == stop:
            raise KeyboardInterrupt
        put(self, key, solved)

    monkeypatch.setattr(FolderStore, "put", counted)
    assert main(command.words(line)) != 0
    command(line)
    assert len(calls) == 24 + (2 if stop == 2 else 11 - 8)
    assert np.array_equal(*(stored(command.folder / name, "cine") for name in ("out", "whole")))


def test_a_run_scores_the_pixels_that_change_and_writes_the_movie(command):
    metrics = command(f"{DEMO} method=cs_temporal method.iterations=10 sampling=golden R=8 export=[gif]")
    found, right = (stored(command.folder / "out", "cine", key) for key in ("reconstruction", "reference"))
    change = gaussian_filter(right.astype(float), (0, 1, 1)).std(0)
    errors = (found - right)[:, change >= np.quantile(change, 0.9)] / right.max()
    assert metrics["changing_psnr"] == pytest.approx(-10 * np.log10(np.mean(errors**2)), abs=1e-3)
    with Image.open("out/reconstructions/cine.gif") as movie, Image.open("out/figures/cine.png") as picture:
        assert movie.n_frames == 20 and picture.height > 2 * 384
    curve = list(csv.DictReader((command.folder / "out/curves.csv").read_text().splitlines()))
    assert float(curve[-1]["psnr"]) == pytest.approx(metrics["psnr"], abs=1e-3) and curve[-1]["series"] == "0"


def test_the_report_holds_every_rows_movie(command):
    assert main(["-m", *command.words(f"{DEMO} method=zero_filled,sense sampling=golden R=8")]) == 0
    page = (command.folder / "out/report/report.html").read_text("utf-8")
    (view,) = json.loads(page.partition('application/json">')[2].partition("</script>")[0])["views"]
    assert view["frames"] == 20 and len(view["panels"]) == 2 and "PSNR where it changes" in page


def two_slices(folder):
    """Two slices of three echoes, the second one half as bright."""
    kspace = fft(with_coils(cine(32, 3))) * line_masks(3, 32, 2, centre=12)[:, None]
    echoes = kspace.transpose(2, 3, 1, 0).reshape(32, 32, 1, 3, 1, 3, *[1] * 8)
    return write_cfl(folder / "scan.cfl", np.concatenate([echoes, echoes / 2], -1))


@pytest.mark.parametrize("processes", [1, 2])
def test_each_slice_is_a_series_in_todays_order_with_its_echo_times(command, processes):
    line = f"dataset=file dataset.path={two_slices(command.folder)} method=cs_low_rank method.iterations=10"
    command(f"{line} dataset.echo_times=[2,4.5,7] export=[nifti,dicom] device.processes={processes}")
    with h5py.File("out/reconstructions/scan.h5") as file:
        images, times = file["reconstruction"][()], file["echo_time_ms"][()]
    assert times.tolist() == [2, 2, 4.5, 4.5, 7, 7] and relative_error(2 * images[1::2], images[::2]) < 1e-4
    assert json.loads((command.folder / "out/reconstructions/scan.json").read_text()) == {
        "EchoTime": [2e-3, 4.5e-3, 7e-3]
    }
    pydicom = pytest.importorskip("pydicom")
    assert pydicom.dcmread("out/reconstructions/scan_dicom/003.dcm").EchoTime == 4.5
    assert "3 rising values" in command.error(f"{line} dataset.echo_times=[2,4] output=other")


def test_one_key_gives_each_frame_as_a_scan_of_its_own(command):
    line = f"dataset=file dataset.path={two_slices(command.folder)} method=sense dataset.position=0"
    command(f"{line} series.solve=separate")
    command(f"{line} dataset.echo=2 output=alone")
    command(f"{line} output=shared")
    apart, alone, shared = (stored(command.folder / name, "scan") for name in ("out", "alone", "shared"))
    assert np.array_equal(apart[2], alone[0]) and not np.array_equal(shared[2], alone[0])
    assert np.ptp(stored(command.folder / "shared", "scan", "maps"), axis=0).max() == 0


def test_a_niftis_frame_interval_reaches_its_export(command):
    image = nibabel.Nifti1Image(cine(24, 4).transpose(1, 2, 0)[:, :, None], np.eye(4))
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 40
    nibabel.save(image, "movie.nii")
    command("dataset=images dataset.path=movie.nii method=zero_filled sampling=golden R=4 export=[nifti]")
    header = nibabel.load("out/reconstructions/movie.nii.gz").header
    assert header.get_zooms()[3] == pytest.approx(0.04) and header.get_xyzt_units()[1] == "sec"
    assert stored(command.folder / "out", "movie", "time_ms").tolist() == [0, 40, 80, 120]


def test_an_empty_slice_of_a_series_stays_empty(command):
    movie = cine(24, 3).transpose(1, 2, 0)[:, :, None]
    nibabel.save(nibabel.Nifti1Image(np.concatenate([0 * movie, movie], 2), np.eye(4)), "movie.nii")
    command("dataset=images dataset.path=movie.nii method=cs_temporal method.iterations=3 R=4")
    images = stored(command.folder / "out", "movie")
    assert not images[::2].any() and images[1::2].any((1, 2)).all()


def test_a_labs_method_and_sampling_take_a_series(command):
    write(
        {
            "conf/method/mean.yaml": "_target_: movie_lab.Mean\n",
            "conf/sampling/turns.yaml": "_target_: movie_lab.Turns\n",
            "movie_lab.py": """
                import torch, mrirecon

                class Mean:
                    needs_series = True

                    def reconstruct(self, series, progress):
                        return mrirecon.SeriesTerm(series).zero_filled.sum(0).expand(series.shape)

                class Turns:
                    def mask(self, shape, seed, frame):
                        return torch.arange(shape[-1]) % 4 == frame % 4
                """,
        }
    )
    words = command.words(f"{DEMO} dataset.slices=0:4 method=mean sampling=turns")
    assert main(["--config-dir", "conf", *words]) == 0
    assert json.loads((command.folder / "out/metrics.json").read_text())["nrmse"] < 0.2
    assert (stored(command.folder / "out", "cine", "mask").sum(0) == 1).all()


def test_the_api_gives_the_command_lines_movie_and_refuses_slices_as_frames(command):
    command(f"{DEMO} method=cs_low_rank method.iterations=5 sampling=golden R=8")
    sampled = mrirecon.undersample(mrirecon.load("demo_cine", image_size=32, coils=2), "golden", R=8)
    seen, reference = [], torch.stack([item.reference for item in sampled])
    result = mrirecon.reconstruct(sampled, "cs_low_rank", iterations=5, callback=seen.append, reference=reference)
    assert relative_error(result.magnitude, stored(command.folder / "out", "cine")) < 1e-5
    assert seen[-1].psnr == pytest.approx(mrirecon.score(result.magnitude, reference).psnr)
    with pytest.raises(mrirecon.DataError, match="differ in: slice"):
        mrirecon.reconstruct(list(mrirecon.load("demo", image_size=32, slices=[1, 2])))


def test_a_window_too_short_for_its_overlap_is_refused(command):
    assert "three times series.overlap" in command.error(f"{DEMO} method=cs_low_rank series.window=10")


@pytest.mark.parametrize("gains", [np.exp(0.4j * np.arange(8)), np.repeat([1, 1.5], [2, 6])])
def test_interleaved_frames_that_share_no_line_are_brought_to_one_gain(gains):
    masks = np.broadcast_to((np.arange(48) % 4 == np.arange(8)[:, None] % 4)[:, None], (8, 48, 48)).copy()
    still = cine(48, 1)
    found, right = (
        merged(on_lines(still * item[:, None, None], masks), 8, "frame").kspace for item in (gains, gains**0)
    )
    assert abs(torch.vdot(found.flatten(), right.flatten())) > 0.998 * found.norm() * right.norm()


@pytest.mark.parametrize(("counts", "most"), [([9] * 4, 0.15), ([2, 30, 30, 30], 0.06)])
def test_echoes_of_few_spokes_are_calibrated_from_the_best(counts, most):
    echoes = cine(48, 1) * np.exp(0.3j * np.arange(4))[:, None, None]
    found = mrirecon.reconstruct(on_spokes(echoes, counts, axis="echo"), "cs_low_rank", iterations=40).magnitude
    assert mrirecon.score(found[1:], np.abs(echoes[1:])).nrmse < most


def test_frames_with_maps_of_their_own_keep_them():
    movie, maps = cine(48, 2), torch.tensor(with_coils(np.ones((1, 48, 48)))[0], dtype=torch.complex64)
    first, second = (replace(frame, maps=maps) for frame in on_lines(movie, line_masks(2, 48, 2)))
    second = replace(second, kspace=second.kspace.roll(1, 0), maps=maps.roll(1, 0))
    assert mrirecon.score(mrirecon.reconstruct(iter([first, second]), "sense").magnitude[1], movie[1]).nrmse < 0.1


def test_the_chosen_frames_take_the_patterns_in_turn(command):
    command("dataset=demo_cine dataset.image_size=32 dataset.slices=0:16:4 sampling=equispaced R=4 acs=0 method=sense")
    assert stored(Path("out"), next(Path("out/reconstructions").glob("*.h5")).stem, "mask").any(0).all()


def test_each_frame_keeps_other_spokes_of_those_acquired():
    scans = [mrirecon.Scan(on_spokes(cine(48, 1), 80)[0])] * 2
    first, second = (item.measured.trajectory for item in mrirecon.undersample(scans, "acquired", R=8))
    assert torch.cat([first, second]).equal(scans[0].acquired.trajectory[:20])
