"""A lab's own methods, networks, samplings and readers, by `_target_`."""

import csv
import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import coil_scan, demo_scan, exact_fourier_matrix, psnr, relative_error, stored, write

import mrirecon
from mrirecon.cli.main import main
from mrirecon.physics.fourier import ifft

EXAMPLE = Path(__file__).parents[2] / "examples/lab"
TRAIN = "-cd conf method=cascade dataset.image_size=32 dataset.coils=2 acs=8 R=2 training.validation_slices=1"


@pytest.fixture(autouse=True)
def lab(command, monkeypatch):
    """The example's folder is the working folder, and nothing that is imported from it outlives the test."""
    shutil.copytree(EXAMPLE, command.folder, dirs_exist_ok=True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("mrirecon.runs.weights.save_curves", lambda *_: None)
    yield
    for name in ("lab", "mine", "helper"):
        sys.modules.pop(name, None)


def own_method(body, settings="", head=""):
    text = f"import torch, mrirecon\n{head}\nclass Mine:\n" + "".join(f"    {line}\n" for line in body.splitlines())
    write({"mine.py": text, "conf/method/mine.yaml": f"_target_: mine.Mine\n{settings}"})


def run(command, line, expect=0):
    assert main([*line.split(), "logger=none"]) == expect
    return "".join(command.capsys.readouterr())


def test_landweber_converges_on_sense_and_the_api_takes_an_instance(command):
    sys.path.insert(0, ".")
    landweber = importlib.import_module("lab").Landweber
    sampled = mrirecon.undersample(coil_scan(32, coils=4, noise=0.004), "equispaced", R=2, acs=10)
    ours = mrirecon.reconstruct(sampled.measured, landweber(rounds=300, weight=0.05))
    damped = mrirecon.reconstruct(sampled.measured, "sense", weight=0.05, noise_weight=0, keep_measured=False)
    assert relative_error(ours.image, damped.image) < 1e-3
    assert (
        mrirecon.reconstruct(sampled.measured, landweber(20, weight=0.3), holdout="tune").details["weight_factor"] < 0.5
    )
    for wrong in ({"method": landweber}, {"method": landweber(2), "rounds": 3}, {"method": 7}):
        with pytest.raises(mrirecon.ConfigError):
            mrirecon.reconstruct(sampled.measured, **wrong)


def test_a_method_gets_its_row_with_the_tables_post_processing(command):
    line = "-cd conf experiment=siren_fig4 method=grappa,landweber R=2 acs=10 dataset.image_size=32 dataset.slices=20"
    printed = run(command, f"{line} dataset.coils=3 holdout=score output=out")
    rows = list(csv.DictReader(Path("out/report/table.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["GRAPPA", "landweber"] and float(rows[1]["holdout_error"]) < 0.8
    assert "Post-processing differs" not in printed
    assert "Every row puts the measured samples back" in Path("out/report/table.md").read_text("utf-8")


def test_editing_a_source_makes_its_cells_stale_and_no_others(command):
    own_method(
        "def reconstruct(self, measured, progress): return go(measured)",
        head="def go(m):\n    from helper import image\n    return image(m)",
    )
    write({"helper.py": "import mrirecon\ndef image(measured): return 1 * mrirecon.DataTerm(measured).zero_filled\n"})
    line = "-cd conf -m method=landweber,mine,zero_filled R=2 dataset.image_size=24 output=out"
    assert "3 computed" in run(command, line) and "0 computed" in run(command, line)
    Path("helper.py").write_text(Path("helper.py").read_text().replace("1 *", "2 *"))
    assert "1 computed, 2 already" in run(command, line)
    first, second = (
        stored(folder) for folder in sorted(Path("out/runs").glob("mine*"), key=lambda path: path.stat().st_mtime)
    )
    assert relative_error(second, 2 * first) < 1e-5
    Path("lab.py").write_text(Path("lab.py").read_text() + "# an edit\n")
    assert "1 computed, 2 already" in run(command, line)


@pytest.mark.parametrize("flags", ["", "-m R=2,3"])
def test_an_error_in_their_code_shows_their_traceback(command, flags):
    own_method("def reconstruct(self, measured, progress):\n    return 1 / 0")
    printed = run(command, f"-cd conf method=mine dataset.image_size=24 {flags}", expect=1)
    assert 'mine.py", line 5, in reconstruct' in printed and "ZeroDivisionError" in printed
    assert "own_methods.py" not in printed


@pytest.mark.parametrize(
    ("body", "settings", "message"),
    [
        ("def reconstruct(self, measured, progress): pass", "", "must return an image of shape (24, 24)"),
        ("def reconstruct(self, m, p): return torch.zeros(3, 3)", "", "not the shape (3, 3)"),
        ("def reconstruct(self, m, p): return torch.full(m.shape, torch.nan)", "", "diverged"),
        ("def rebuild(self): pass", "", "must have reconstruct()"),
        ("def reconstruct(self: pass", "", "SyntaxError"),
        ("import no_such_library", "", "No module named 'no_such_library'"),
        ("def __init__(self, size: int): pass\nreconstruct = print", "", "method.size has no default"),
        ("def __init__(self, size: int = 1): pass\nreconstruct = print", "size: 1.5", "must be a whole number"),
        ("def __init__(self, size: int = 1): pass\nreconstruct = print", "sise: 1", "Did you mean method.size"),
        ("tunable = ('weight',)\nreconstruct = print", "", "tunable names weight"),
    ],
)
def test_a_wrong_class_gets_one_message(command, body, settings, message):
    own_method(body, settings)
    assert message in command.error("-cd conf method=mine dataset.image_size=[24,24] R=2")


@pytest.mark.parametrize(
    ("target", "message"),
    [("nowhere.Mine", "PYTHONPATH"), ("lab.Landwebber", "names no class"), ("lab", "lab.Landweber")],
)
def test_a_wrong_target_gets_one_message(command, target, message):
    write({"conf/method/mine.yaml": f"_target_: {target}\n"})
    assert message in command.error("-cd conf method=mine")


def test_settings_arrive_as_they_are_declared_and_autograd_works(command):
    own_method(
        "def __init__(self, sizes: tuple[int, ...] = (1,), file: Path | None = None, more: dict = {'a': 1}, act=abs):\n"
        "    assert (sizes, file, more, act) == ((2, 3), Path('x/y'), {'a': 5}, abs)\n"
        "def reconstruct(self, measured, progress):\n"
        "    image = torch.zeros(measured.shape, dtype=torch.complex64, requires_grad=True)\n"
        "    (loss := mrirecon.DataTerm(measured)(image)).backward()\n"
        "    measured.kspace.zero_()\n"
        "    progress(1, 1, loss)\n"
        "    return (-image.grad).numpy()",
        head="from pathlib import Path",
    )
    found = command("-cd conf method=mine method.sizes=[2,3] method.file=x/y method.more.a=5 R=2")
    assert found["psnr"] == pytest.approx(command("method=zero_filled R=2 output=plain")["psnr"], abs=0.01)


def test_settings_of_plain_classes_are_checked_replayed_and_tuned(command):
    own_method(
        "tunable = ('weight',)\n"
        "def __init__(self, weight=9.0, n: 'int' = 1, hint: 'Unknown' = None, mode=Mode.A, options=None, **more):\n"
        "    assert mode is Mode.B and options == {'a': 1} and more == {'extra': 2}\n"
        "    self.weight, self.share = weight, 1 / (1 + weight)\n"
        "def reconstruct(self, measured, progress): return self.share * mrirecon.DataTerm(measured).zero_filled",
        settings="extra: 2\nmode: b",
        head="import enum\nMode = enum.Enum('Mode', {'A': 'a', 'B': 'b'})",
    )
    line = "-cd conf method=mine method.options.a=1 R=1.5"
    assert command(f"{line} holdout=tune")["psnr"] > command(f"{line} output=plain")["psnr"] + 3
    assert main(["-cd", "conf", "--config", "plain/config.yaml", "output=again"]) == 0
    assert main(["--config", "plain/config.yaml", "method=zero_filled", "output=other"]) == 0
    for wrong in ("method.weight=abc", "method.n=1.5", "method.mode=c"):
        assert f"{wrong} is not valid" in command.error(f"{line} {wrong}")


def test_a_fixed_mask_has_no_R_and_can_be_trained_on(command):
    np.save("m.npy", np.abs(np.arange(30) - 15) % 7 < 5)
    line = f"{TRAIN} dataset.image_size=[24,30] sampling=mask sampling.path=m.npy training.steps=1"
    assert command(line)["R"] is None and "has no R or acs" in command.printed


def test_a_stored_target_is_never_imported(command):
    command(f"{TRAIN} training.steps=1")
    write({"mine.py": "from pathlib import Path\nPath('ran').touch()\nclass Cascade: pass\n"})
    config = Path("out/config.yaml")
    config.write_text(config.read_text().replace("lab.", "mine.") + "hydra:\n  searchpath: [out]\n")
    write({"out/method/cascade.yaml": "_target_: mine.Cascade\n"})
    checkpoint = torch.load("out/checkpoints/best.pt", weights_only=True)
    checkpoint["config"]["method"]["_target_"] = "mine.Cascade"
    torch.save(checkpoint, "out/checkpoints/best.pt")
    assert main(["report", "out"]) == 0 and main(["render", "out/checkpoints/best.pt", "8", "a.png"]) != 0
    main(["inspect", "out/reconstructions/colin27.h5"])
    command.capsys.readouterr()
    command(f"{TRAIN} checkpoint=out output=reused")
    assert "weights for method=cascade" in command.error("method=varnet checkpoint=out output=other")
    for folders in ("", "-cd conf"):
        assert "runs no code" in command.error(f"{folders} --config out/config.yaml output=again")
    assert not Path("ran").exists()


def test_a_stored_config_gives_its_image_with_the_folder(command):
    first = command("-cd conf method=landweber method.rounds=3 sampling=denser_centre R=2 acs=6")
    assert yaml.safe_load(Path("out/config.yaml").read_text())["method"]["_target_"] == "lab.Landweber"
    assert main(["-cd", "conf", "--config", "out/config.yaml", "output=again"]) == 0
    assert json.loads(Path("again/metrics.json").read_text())["psnr"] == first["psnr"]


def test_a_torch_module_is_trained_and_its_checkpoint_serves_the_api(command):
    trained = command(f"{TRAIN} training.steps=60")
    assert (
        trained["training_steps"] == 60
        and trained["psnr"] > command(f"{TRAIN} training.steps=1 output=one")["psnr"] + 1
    )
    assert command(f"{TRAIN} checkpoint=out output=again")["psnr"] == trained["psnr"]
    assert "method.width=16" in command.error(f"{TRAIN} checkpoint=out method.width=8 output=other")
    sampled, cascade = (
        mrirecon.undersample(coil_scan(32, coils=2), "equispaced", R=2, acs=8),
        sys.modules["lab"].Cascade(),
    )
    assert psnr(sampled, cascade, checkpoint="out") > psnr(sampled, cascade) + 0.5


def test_a_module_may_take_the_coil_count_and_bring_its_loss(command):
    own_method(
        "needs_maps = False\n"
        "def __init__(self, coils):\n"
        "    super().__init__(); self.gain = torch.nn.Parameter(torch.ones(coils, 1, 1) + 0j)\n"
        "def forward(self, measured): return self.gain * mrirecon.DataTerm(measured).zero_filled_coils\n"
        "def loss(self, found, wanted): return (found - 3 * wanted).abs().square().mean()"
    )
    Path("mine.py").write_text(Path("mine.py").read_text().replace("Mine:", "Mine(torch.nn.Module):"))
    command(f"{TRAIN.replace('cascade', 'mine')} sampling=equispaced training.steps=60 training.learning_rate=0.2")
    gain = torch.load("out/checkpoints/last.pt", weights_only=True)["weights"]["gain"]
    assert gain.shape == (2, 1, 1) and (gain - 3).abs().max() < 0.3


@pytest.mark.slow
def test_two_ranks_train_a_torch_module_as_one_process_does(command):
    line = f"{TRAIN} training.steps=4 training.batch_size=2 logger=none"
    command(line)
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    done = subprocess.run([*launch, "-m", "mrirecon", *line.split(), "output=two"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert relative_error(stored(Path("two")), stored(Path("out"))) < 1e-3


def test_a_class_gives_the_mask_and_takes_R(command):
    assert command("-cd conf method=zero_filled sampling=denser_centre R=2 acs=4")["achieved_R"] == pytest.approx(
        2, rel=0.06
    )
    assert command("-cd conf method=zero_filled sampling=denser_centre acs=4 output=default")["R"] == 3


def test_a_class_gives_the_trajectory(command):
    write(
        {
            "conf/sampling/rings.yaml": "_target_: mine.Rings\n",
            "mine.py": """
                import numpy as np
                class Rings:
                    def __init__(self, reach: float = 0.5): self.reach = reach
                    def trajectory(self, shape, seed):
                        points = np.linspace(0.01, self.reach, 20)[:, None] * np.exp(1j * np.linspace(0, 6.2, 90))
                        return np.stack([points.real, points.imag], -1) * shape
                """,
        }
    )
    line = "-cd conf method=sense sampling=rings dataset.image_size=[24,24]"
    assert command(line)["psnr"] > 25
    assert "beyond the k-space" in command.error(f"{line} sampling.reach=2 output=far")


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mat", "m.h5", "m.txt", "m.csv"])
def test_a_mask_from_a_file_is_the_shipped_mask(command, name):
    line = "method=cs_tv method.iterations=3 dataset.image_size=[24,30]"
    expected = command(f"{line} sampling=equispaced R=3 acs=8 output=plain")
    with h5py.File("plain/reconstructions/colin27.h5") as file:
        item = file["mask"]
        mask = (item[next(iter(item))] if isinstance(item, h5py.Group) else item)[()].reshape(24, 30) > 0
    np.save("m.npy", mask), np.savez("m.npz", lines=mask[0]), scipy.io.savemat("m.mat", {"mask": mask})
    np.savetxt("m.txt", mask[0], "%d"), np.savetxt("m.csv", mask, "%d", ",")
    with h5py.File("m.h5", "w") as file:
        file["mask"] = mask
    assert command(f"{line} sampling=mask sampling.path={name}")["psnr"] == expected["psnr"]


def test_a_mask_counts_by_its_content_and_a_wrong_one_is_named(command):
    line = "method=zero_filled dataset.image_size=[24,30] dataset.coils=1 sampling=mask sampling.path=m.npy"
    np.save("m.npy", np.arange(30) % 2)
    command(line)
    np.save("m.npy", np.arange(30) % 3 > 0)
    assert "already holds" in command.error(line)
    for values, message in (
        (np.ones((30, 24)), "is (24, 30)"),
        (np.full(30, 0.5), "0 and 1"),
        (np.zeros(30), "0 and 1"),
    ):
        np.save("m.npy", values)
        assert message in command.error(f"{line} output=sum{values.sum()}")
    assert "sampling.path" in command.error("sampling=mask output=none")


@pytest.mark.parametrize(("units", "factor"), [("cycles_per_fov", 1), ("radians_per_pixel", 2 * np.pi / 24)])
def test_a_trajectory_from_a_file_samples_the_exact_fourier_sum(units, factor):
    scan = demo_scan([24, 24], phase=True)
    points = mrirecon.undersample(scan, "golden", R=3).measured.trajectory
    np.save("t.npy", points.numpy() * factor)
    measured = mrirecon.undersample(scan, "trajectory", path="t.npy", units=units).measured
    exact = exact_fourier_matrix(points, (24, 24)) @ ifft(scan.acquired.kspace).flatten().to(torch.complex128)
    assert relative_error(measured.kspace.flatten(), exact) < 1e-4


def test_a_reader_serves_runs_inspect_and_training(command):
    kspace = np.stack([coil_scan([24, 24], coils=2, slices=index).acquired.kspace.numpy() for index in (15, 20)])
    Path("scans").mkdir()
    for subject in range(3):
        (kspace * (1 + subject)).tofile(f"scans/sub{subject}.raw")
    write({"scans/notes.txt": "no scan"})
    data = "-cd conf dataset=console dataset.coils=2 dataset.size=24"
    assert command(f"{data} dataset.path=scans method=zero_filled")["scans"] == 6
    assert relative_error(stored(Path("out"), "sub1"), 2 * ifft(torch.from_numpy(kspace)).norm(dim=1)) < 1e-5
    assert (
        main(["inspect", "scans/sub0.raw", *data.split()]) == 0
        and "lab.ConsoleFiles" in command.capsys.readouterr().out
    )
    trained = command(f"{data} dataset.path=scans method=cascade R=2 acs=8 training.steps=2 output=trained")
    assert trained["splits"] == "Subjects: 1 train, 1 validation, 1 test."
    assert "sub0.raw: it is not made of slices" in command.error(f"{data} dataset.path=scans/sub0.raw dataset.size=25")
