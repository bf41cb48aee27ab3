"""export=[kspace] and method=external: another tool's images as a row."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.io
from helpers import blank_pictures, stored  # noqa: F401
from scan_files import coil_images, fft, fourier_sum, ifft, rss, write_cfl, write_fastmri
from sweep_support import table_of

from mrirecon.cli.main import main

SCAN = "sampling=equispaced R=3 acs=8 dataset.coils=3 dataset.slices=[12,20,28]"
THEIRS = f"{SCAN} method=external method.path=theirs"


def read_cfl(stem):
    shape = [int(size) for size in Path(f"{stem}.hdr").read_text().splitlines()[1].split()]
    return np.fromfile(f"{stem}.cfl", "<c8").reshape([*shape, *[1] * (16 - len(shape))], order="F")


@pytest.fixture
def ours(command):
    metrics = command(f"{SCAN} method=sense output=ours")
    Path("theirs").mkdir()
    return metrics["psnr"], stored(Path("ours"))


def test_the_problem_is_the_same_in_each_format_and_holds_no_unsampled_value(command):
    command(f"{SCAN} method=zero_filled export=[kspace]")
    python, matlab = np.load("out/kspace/colin27.npz"), scipy.io.loadmat("out/kspace/colin27.mat")
    kspace, mask = python["kspace"], stored(Path("out"), key="mask")
    assert np.array_equal(kspace.any(1), mask) and np.array_equal(python["mask"], mask) and mask.mean() < 0.5
    assert np.allclose(np.sqrt((np.abs(ifft(kspace)) ** 2).sum(1)), stored(Path("out")), atol=1e-3)
    assert np.array_equal(matlab["kspace"], kspace.transpose(2, 3, 1, 0))
    bart = read_cfl("out/kspace/colin27")
    assert bart.shape[3] == bart.shape[13] == 3 and np.array_equal(bart.squeeze(), matlab["kspace"])
    assert set(python) == {"kspace", "mask", "shape", "crop", "series", "series_axes"}


def test_exported_spokes_are_the_fourier_sum_at_their_trajectory(command):
    command("dataset=phantom dataset.image_size=24 sampling=golden R=4 method=zero_filled export=[kspace]")
    samples, points = read_cfl("out/kspace/phantom").squeeze(), read_cfl("out/kspace/phantom_trajectory").squeeze().real
    exact = fourier_sum(stored(Path("out"), "phantom", "reference"), points[:2].T)[0]
    assert points.shape == (3, *samples.shape) and not points[2].any()
    assert np.abs(exact.T - samples).max() < 1e-3 * np.abs(samples).max()


def test_a_finished_sweep_gets_its_problems(command):
    words = command.words(f"-m {SCAN} method=zero_filled seed=0,1")
    assert main(words) == main([*words, "export=[kspace]"]) == 0
    assert len(list(Path("out").glob("runs/*/kspace/colin27.cfl"))) == 2


@pytest.mark.parametrize("pattern", ["", "*.nii.gz", "*_dicom", "NAME_dicom"])
@pytest.mark.parametrize(
    "scan", [SCAN, "dataset=demo_cine dataset.image_size=32 dataset.slices=0:4 sampling=golden R=4"]
)
def test_our_own_export_scores_the_same(command, scan, pattern):
    ours = command(f"{scan} method=sense export=[nifti,dicom,cfl] output=ours")
    pattern = pattern.replace("NAME", next(iter(ours["volumes"])))
    again = command(f"{scan} method=external method.path=ours/reconstructions/{pattern}")
    assert again["psnr"] == pytest.approx(ours["psnr"], abs=0.01) and "warning" not in command.printed
    assert again["seconds"] is None


@pytest.mark.parametrize("volume", ["false", "true"])
def test_the_complex_export_scores_the_same_without_the_measured_samples(command, volume):
    scan = f"{SCAN} dataset.volume={volume} dataset.slices=14:26".replace(" dataset.slices=[12,20,28]", "")
    ours = command(f"{scan} method=sense method.keep_measured=false export=[cfl] output=ours")
    again = command(f"{scan} method=external method.path=ours/reconstructions/colin27.cfl")
    assert again["psnr"] == pytest.approx(ours["psnr"], abs=0.01)


def test_a_series_of_several_slices_comes_back_on_barts_dimensions(command):
    images = np.array([[(1 + frame) * coil_images(seed=3 * frame + z) for z in range(2)] for frame in range(3)])
    np.save("scan.npy", fft(images).astype(np.complex64))
    scan = "dataset=file dataset.path=scan.npy dataset.axes=[frame,slice,coil,y,x] sampling=equispaced R=2 acs=6"
    ours = command(f"{scan} method=zero_filled correct.auto=false export=[kspace] output=ours")
    kspace = read_cfl("ours/kspace/scan")
    assert kspace.shape[10] == 3 and kspace.shape[13] == 2
    write_cfl(Path("back.cfl"), np.sqrt((np.abs(ifft(kspace, (0, 1))) ** 2).sum(3, keepdims=True)))
    assert command(f"{scan} method=external method.path=back correct.auto=false")["psnr"] == pytest.approx(
        ours["psnr"], abs=0.01
    )


def everything(images):
    planes = np.zeros((40, *images.shape[1:]), np.float32)
    planes[[12, 20, 28]] = images
    return planes


WRITERS = {
    "npy": lambda images: np.save("theirs/colin27.npy", images),
    "all slices": lambda images: np.savez("theirs/colin27.npz", image=1j * everything(images)),
    "mat": lambda images: scipy.io.savemat("theirs/colin27.mat", {"x": images.transpose(1, 2, 0), "weight": 0.1}),
    "each": lambda images: [
        np.save(f"theirs/colin27_slice0{at}.npy", x) for at, x in zip((12, 20, 28), images, strict=True)
    ],
    "nifti without a place": lambda images: nibabel.save(
        nibabel.Nifti1Image(images.transpose(1, 2, 0), np.diag([-1, -1, 1, 1])), "theirs/colin27.nii"
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_any_format_is_found_by_its_name(command, ours, writer):
    WRITERS[writer](ours[1])
    assert command(THEIRS)["psnr"] == pytest.approx(ours[0], abs=1e-3) and "warning" not in command.printed


@pytest.mark.parametrize(
    ("change", "text", "fix"),
    [
        (lambda x: x[:, ::-1], "looks flipped. If it is, add [flip_y]", "method.reorient=[flip_y]"),
        (lambda x: x[::-1], "add [flip_z]", "method.reorient=[flip_z]"),
        (lambda x: x * 1e-4, "e-05 times as bright", "method.scale=1e4"),
        (lambda x: np.roll(x, 24, 1), "shifted by (24, 0)", None),
        (lambda x: x[[1, 0, 2]], "looks out of order", None),
        (lambda x: np.stack([x[0], x[1, ::-1], x[2]]), "plane 1 flipped", None),
    ],
)
def test_a_doubtful_image_draws_a_warning_whose_advice_mends_it(command, ours, change, text, fix):
    np.save("theirs/colin27.npy", change(ours[1]))
    assert command(THEIRS)["psnr"] < 25 and text in command.printed
    assert not fix or command(f"{THEIRS} {fix} output=mended")["psnr"] == pytest.approx(ours[0], abs=0.01)


def test_a_transposed_square_is_told(command):
    scan = "dataset=phantom dataset.image_size=32 sampling=equispaced R=2 acs=8"
    command(f"{scan} method=sense output=ours")
    np.save("back.npy", stored(Path("ours"), "phantom")[0].T)
    command(f"{scan} method=external method.path=back.npy")
    assert "looks transposed. If it is, add [transpose]" in command.printed


@pytest.mark.parametrize(
    ("name", "change", "text"),
    [
        ("other", lambda x: x, "has no image for colin27, only for other"),
        ("colin27_slice012", lambda x: x[0], "no image for colin27_slice020, colin27_slice028"),
        ("colin27", lambda x: x[:2], "holds 2 planes of 48 × 41, but colin27 needs 3 of 48 × 41"),
        ("colin27", lambda x: x[:, 1:], "3 planes of 47 × 41"),
        ("colin27", lambda x: x.swapaxes(1, 2), "looks transposed"),
        ("colin27", lambda x: x * np.nan, "NaN"),
    ],
)
def test_a_missing_or_wrong_image_is_refused_and_the_folder_stays_usable(command, ours, name, change, text):
    np.save(f"theirs/{name}.npy", change(ours[1]))
    assert text in command.error(THEIRS)
    np.save("theirs/colin27.npy", ours[1])
    assert command(THEIRS)["psnr"] == pytest.approx(ours[0])


def test_an_uncropped_image_is_cropped_as_ours_are(command):
    import h5py

    with h5py.File(write_fastmri(Path("scan.h5")), "a") as file:
        full = np.stack([rss(ifft(kspace)) for kspace in file["kspace"]])
        file["reconstruction_rss"] = full[:, 4:20, 4:20]
    line = "dataset=fastmri dataset.path=scan.h5 R=2 acs=6 method=external method.path=back.npy export=[kspace]"
    for whole, image in (("true", full), ("false", full[:, 4:20])):
        np.save("back.npy", image)
        assert command(f"{line} dataset.whole_readout={whole} output={whole}")["psnr"] > 100
        assert np.load(f"{whole}/kspace/scan.npz")["kspace"].shape[2:] == image.shape[1:]


def test_a_table_states_the_fitted_scale_and_images_that_meet_two_samplings(command, ours):
    np.save("theirs/colin27.npy", ours[1] / 50)
    line = f"-m {THEIRS} method=sense,external method.label=Theirs method.scale=fit R=3,4".replace(" R=3 ", " ")
    assert main(command.words(line.replace("method=external ", ""))) == 0
    text = Path("out/report/table.md").read_text("utf-8")
    assert (
        "Theirs; scaled by 50" in text
        and "fitted for each file to the reference" in text
        and "several samplings" in text
    )
    rows = {(row["setting"], row["method"]): row for row in table_of("out")}
    assert rows["R=3", "Theirs"]["scale"] == "fitted" and abs(float(rows["R=3", "Theirs"]["psnr"]) - ours[0]) < 0.2


def test_the_path_follows_a_sweep(command, ours):
    for rate, factor in ((3, 1), (4, 1.05)):
        np.save(f"theirs/R{rate}.npy", factor * ours[1])
    assert (
        main(command.words(f"-m {SCAN} method=external method.path=theirs/R${{R}}.npy R=3,4".replace(" R=3 ", " ")))
        == 0
    )
    first, second = (json.loads(path.read_text())["psnr"] for path in sorted(Path("out").glob("runs/*/metrics.json")))
    assert first == pytest.approx(ours[0]) and second < first - 0.5


def test_another_tool_is_not_given_the_g_factor_or_held_out_error_of_zero_filling(command, ours):
    np.save("theirs/colin27.npy", ours[1])
    metrics = command(f"{THEIRS} replicas=2 holdout=score")
    assert metrics.get("g_factor") is metrics.get("holdout_error") is None and "no g-factor" in command.printed


def test_a_missing_image_stops_a_sweep_before_any_row_is_computed(command, ours):
    assert "has no image for colin27" in command.error(f"-m {SCAN} method=sense,external method.path=theirs")
    assert not Path("out/runs").exists()
