"""metrics=, roi=, added noise, g-factor maps, and finding runs again."""

import csv
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import blank_pictures, coil_scan, stored, write  # noqa: F401
from scan_files import coil_images, fft
from scipy.ndimage import gaussian_filter
from sweep_support import table_of

import mrirecon
from mrirecon.cli.main import main
from mrirecon.evaluation.regions import object_mask, sharpness
from mrirecon.networks.lpips import LPIPS, published_channel_weights
from mrirecon.runs.job import Job
from mrirecon.sampling.base import with_noise

RUN = "method=sense R=2 acs=8 dataset.coils=3 dataset.slices=[12,20]"
LAB = """
    def contrast(image, reference):
        return image.std() / reference.std()

    contrast.higher_is_better = True

    def top(image):
        return image.max()

    def psnr(image, reference):
        return 1

    def picture(image, reference):
        return image
"""


def pair():
    return stored(Path("out")), stored(Path("out"), key="reference")


def test_a_region_is_scored_as_its_pixels_are(command):
    command(RUN)
    image, reference = pair()
    mask = np.zeros(image.shape, bool)
    mask[0, 10:20, 10:30] = mask[1, 15:40, 5:30] = True
    np.save("mask.npy", mask)
    found = command(f"{RUN} roi=mask.npy")
    error = (image - reference)[mask]
    assert found["roi_psnr"] == pytest.approx(20 * np.log10(reference.max() / np.sqrt(np.mean(error**2))), abs=1e-3)
    assert found["roi_nrmse"] == pytest.approx(np.linalg.norm(error) / np.linalg.norm(reference[mask]), rel=1e-4)
    np.save("mask.npy", np.ones(image.shape[1:]))
    assert command(f"{RUN} roi=mask.npy")["roi_psnr"] == pytest.approx(found["psnr"], abs=1e-3)
    np.save("mask.npy", mask[:, 1:])
    assert "mask.npy holds 2 planes of 47 × 41" in command.error(f"{RUN} roi=mask.npy")


def test_the_object_is_found_in_noise_with_its_dark_inside_and_air_has_none():
    radius, random = np.hypot(*np.mgrid[-48:48, -48:48]), np.random.default_rng(0)
    air = np.abs(0.05 * random.normal(size=(96, 96, 2)).view(complex)[..., 0])
    found = object_mask(np.hypot((radius < 30) & (radius > 10), air), 1)
    assert found[radius < 30].all() and not found[radius > 34].any() and not object_mask(air, 1).any()


def test_sharpness_falls_with_blur_and_is_not_raised_by_noise():
    reference = coil_scan(96, coils=1).acquired.kspace[0]
    reference = torch.fft.fftshift(torch.fft.ifft2(reference)).abs().numpy()
    noisy = reference + 0.1 * reference.max() * np.random.default_rng(0).normal(size=reference.shape)
    assert sharpness(reference, reference) == pytest.approx(1) == pytest.approx(sharpness(noisy, reference), abs=0.03)
    assert (
        0.9
        > sharpness(gaussian_filter(reference, 0.7), reference)
        > sharpness(gaussian_filter(reference, 1.5), reference) + 0.2
    )


def test_a_finished_sweep_gets_scores_without_computing(command, monkeypatch):
    words = command.words(f"-m {RUN} method.weight=0,0.5")
    assert main(words) == 0
    monkeypatch.setattr(Job, "_compute", None)
    write({"scores.py": LAB})
    assert (
        main([*words, "metrics=[scores.contrast]"])
        == main(["report", "out", "metrics=[blur,scores.top]", "roi=object"])
        == 0
    )
    rows = sorted(table_of("out"), key=lambda row: row["method"])
    assert [row["contrast_best"] for row in rows] == ["True", "False"] and {row["top_best"] for row in rows} == {
        "False"
    }
    assert all(float(row["roi_psnr"]) < float(row["psnr"]) for row in rows[1:]) and "in the object" in Path(
        "out/report/table.md"
    ).read_text("utf-8")
    run = Path("out", rows[0]["run"])
    image, reference = stored(run), stored(run, key="reference")
    by_slice = [float(row["contrast"]) for row in csv.DictReader(io.StringIO((run / "metrics.csv").read_text()))]
    assert by_slice == pytest.approx(image.std((1, 2)) / reference.std((1, 2)), rel=1e-4)
    assert float(rows[0]["contrast"]) == pytest.approx(np.mean(by_slice))


def test_a_score_that_only_some_seeds_have_is_not_pooled(command):
    assert main(command.words(f"-m {RUN} seed=0 roi=object")) == main(command.words(f"-m {RUN} seed=0,1")) == 0
    assert "roi_psnr" not in table_of("out")[0]
    assert "some seeds lack it" in Path("out/report/table.md").read_text("utf-8")


def test_scores_of_other_code_are_not_compared(command):
    write({"scores.py": LAB})
    command(f"{RUN} metrics=[scores.top] output=both/a")
    write({"scores.py": LAB.replace("image.max()", "image.mean()")})
    command(f"{RUN} metrics=[scores.top] method.weight=0.1 output=both/b")
    assert main(["report", "both"]) == 0 and "top" not in table_of("both")[0]
    assert main(["report", "both", "metrics=[scores.top]"]) == 0 and float(table_of("both")[0]["top"]) < 0.5


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("metrics=[lpip]", "Did you mean lpips?"),
        ("metrics=[scores.lacking]", "names no function"),
        ("metrics=[scores.psnr]", "called psnr already"),
        ("metrics=[scores.picture]", "must return one number"),
        ("roi=lacking.nii", "roi=lacking.nii names no file"),
        ("metrics=[lpips] vgg16_path=lacking.pth", "no file at lacking.pth"),
        ("replicas=1", "at least 2"),
    ],
)
def test_a_wrong_score_is_explained(command, words, text):
    write({"scores.py": LAB})
    assert text in command.error(f"{RUN} {words}")


def test_a_stored_config_imports_no_score(command):
    write({"scores.py": LAB})
    command(f"{RUN} metrics=[blur,scores.top]")
    write({"scores.py": "raise SystemExit"})
    again = command("--config out/config.yaml output=again")
    assert "blur" in again and "top" not in again and "scores.top is left out" in command.printed


def test_a_released_run_can_be_scored_anew(command):
    shutil.copytree(Path(__file__).parents[1] / "released/0.1.0/fitted", "old")
    before = json.loads(Path("old/metrics.json").read_text())
    assert main(["report", "old", "metrics=[sharpness]"]) == 0
    after = json.loads(Path("old/metrics.json").read_text())
    assert 0 < after["sharpness"] < 1 and all(after[key] == value for key, value in before.items() if key != "volumes")


def test_vgg16_is_fetched_by_name_once_and_lpips_ranks_the_images(command, monkeypatch):
    from safetensors.torch import save_file

    torch.manual_seed(0)
    narrow = [weights[::8].clone() for weights in published_channel_weights()]
    features = LPIPS(narrow).features.state_dict(prefix="features.")
    save_file(
        {name: torch.randn_like(item) / item[0].numel() ** 0.5 for name, item in features.items()}, "vgg.safetensors"
    )
    fetched = []
    monkeypatch.setattr("mrirecon.networks.lpips.published_channel_weights", lambda: [item.clone() for item in narrow])
    monkeypatch.setattr(torch.hub, "get_dir", lambda: "nowhere")
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: "vgg.safetensors" if fetched else None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *names: fetched.append(names) or "vgg.safetensors")
    good = command(f"{RUN} metrics=[lpips]")["lpips"]
    assert fetched == [("timm/vgg16.tv_in1k", "model.safetensors")] and "Fetching VGG16" in command.printed
    poor = command(f"{RUN.replace('sense', 'zero_filled')} sampling=equispaced metrics=[lpips] output=poor")["lpips"]
    assert 0 < 3 * good < poor and len(fetched) == 1 and "Fetching" not in command.printed


def test_noise_is_added_to_a_measured_scan_at_one_level_and_the_reference_stays(command):
    images = np.stack([factor * coil_images((48, 40)) for factor in (0.1, 1, 0.1)])
    np.save("scan.npy", (kspace := fft(images).astype(np.complex64)))
    line = "dataset=file dataset.path=scan.npy dataset.axes=[slice,coil,y,x] method=zero_filled export=[kspace]"
    command(f"{line} dataset.noise=0.02")
    added, reference = np.load("out/kspace/scan.npz")["kspace"] - kspace, stored(Path("out"), "scan", "reference")
    assert np.allclose(reference, np.linalg.norm(images, axis=1), atol=1e-5)
    assert added.real.std((1, 2, 3)) == pytest.approx(0.02 * reference[1].max(), rel=0.04)


def test_added_noise_has_the_coils_covariance_and_stays_off_unsampled_places():
    covariance, mask = torch.tensor([[1.5, 0.6j], [-0.6j, 0.5]]), (torch.arange(200) % 2 == 0).expand(200, 200)
    empty = mrirecon.Measurement(torch.zeros(2, 200, 200) + 0j, (200, 200), mask, noise_covariance=7 * covariance)
    noise = with_noise(empty, 1, seed=0).kspace
    assert not noise[:, ~mask].any()
    assert torch.allclose(noise[:, mask] @ noise[:, mask].mH / mask.sum(), 2 * covariance, atol=0.06)


@pytest.mark.parametrize("rate", [1, 3])
def test_the_g_factor_of_sense_is_the_analytic_one(rate):
    """Pruessmann's √((SᴴS)⁻¹ᵢᵢ (SᴴS)ᵢᵢ), for the pixels that fold onto each other."""
    from mrirecon.data.simulation import coil_maps

    maps = coil_maps(5, (12, 24), torch.Generator().manual_seed(0))
    mask = ((torch.arange(24) - 12) % rate == 0).expand(12, 24)
    measured = mrirecon.Measurement(torch.from_numpy(fft(maps.numpy())) * mask, (12, 24), mask, maps=maps)
    settings = {"weight": 0, "noise_weight": 0, "iterations": 25, "keep_measured": False, "correct": {"auto": False}}
    found = mrirecon.reconstruct(measured, "sense", replicas=300, **settings).g_factor
    folded = maps.unflatten(2, (rate, -1)).permute(1, 3, 0, 2)
    normal = folded.mH @ folded
    exact = (normal.inverse().diagonal(0, 2, 3) * normal.diagonal(0, 2, 3)).real.sqrt().permute(0, 2, 1).flatten(1)
    assert abs(float((found / exact).mean()) - 1) < 0.015 and float((found / exact).std()) < 0.05
    assert rate == 1 or exact.max() > 2 * exact.min()


@pytest.mark.parametrize(
    "scan", [RUN, "dataset=demo_cine dataset.image_size=32 dataset.slices=0:4 method=cs_low_rank R=3"]
)
def test_replicas_give_a_map_and_a_score_and_leave_the_image(command, scan):
    plain, mapped = command(f"{scan} output=plain"), command(f"{scan} replicas=4")
    values = stored(Path("out"), next(iter(plain["volumes"])), "g_factor")
    assert plain["psnr"] == mapped["psnr"] and 0.1 < mapped["g_factor"] < values.max() and len(values) == plain["scans"]


def test_runs_are_listed_filtered_and_sorted(command):
    command(f"{RUN} notes=for_the_reviewer tags=[ablation,late] output=all/a")
    command(f"{RUN} method.weight=0.5 +who=me output=all/deeper/b")
    command(f"{RUN} seed=1 output=all/c")
    Path("all/c/metrics.json").unlink()

    def listed(*words):
        assert main(["runs", "all", "--csv", *words]) == 0
        return {Path(row["folder"]).name: row for row in csv.DictReader(io.StringIO(command.capsys.readouterr().out))}

    rows = listed("sort=psnr")
    assert list(rows) == ["c", "b", "a"] and rows["c"]["state"] == "unfinished" and rows["a"]["tags"] == "ablation,late"
    assert "weight=0.5" in rows["b"]["settings"] and rows["a"]["date"].startswith("20")
    assert list(listed("tags=late", "R=2.0")) == list(listed("notes=*Reviewer")) == ["a"] and list(
        listed("who=me")
    ) == ["b"]
    assert main(["runs", "all", "methd=sense"]) == 2 and "Did you mean method?" in command.capsys.readouterr().err
    assert main(["runs", "all"]) == 0 and "for_the_reviewer" in command.capsys.readouterr().out


def test_a_run_can_be_made_again_from_its_copy_of_the_source(command, monkeypatch):
    method = """
        import mrirecon
        from kept.factors import GAIN

        class Scaled:
            def reconstruct(self, measured, progress):
                return GAIN * mrirecon.DataTerm(measured).zero_filled
    """
    write(
        {
            "kept/__init__.py": "",
            "kept/mine.py": method,
            "kept/factors.py": "GAIN = 0.9",
            "conf/method/scaled.yaml": "_target_: kept.mine.Scaled",
        }
    )
    first = command("--config-dir conf method=scaled")
    shutil.rmtree("kept")
    monkeypatch.chdir("out/source")
    for name in ("kept", "kept.mine", "kept.factors"):  # as in a new process
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert main(["--config", "../config.yaml", "--config-dir", "conf", "output=again"]) == 0
    assert json.loads(Path("again/metrics.json").read_text())["psnr"] == first["psnr"]
    assert "has changed" not in command.capsys.readouterr().err
