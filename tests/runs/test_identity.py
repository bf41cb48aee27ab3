"""A result is never stale or mixed: what a run's identity covers, and what its worker processes share."""

import importlib
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import stored, write
from imperfect import coil_images

from mrirecon.cli.arguments import compose_config
from mrirecon.config.options import searching
from mrirecon.core.source_files import source_files
from mrirecon.physics.fourier import fft
from mrirecon.runs.job import Job

LAB = """
import os, time
import numpy as np, torch, mrirecon

SHARED = open("scan.raw", "rb", buffering=0)

def measurement(kspace):
    return mrirecon.Measurement(kspace, kspace.shape[1:], mask=kspace.any(0))

class Slices:
    def __len__(self):
        return 12
    def __getitem__(self, index):
        SHARED.seek(16384 * range(12)[index])
        time.sleep(0.02)
        return measurement(np.frombuffer(bytearray(SHARED.read(16384)), np.complex64).reshape(2, 32, 32))

class Lazy:
    def __init__(self, extra=None, log_dir="logs"):
        self.log = open("scan.raw", "rb")
    def read(self, path):
        return Slices()

class Uneven:
    def read(self, path):
        kspace = np.load(path)[0]
        return [measurement(kspace), measurement(np.pad(kspace, ((0, 0), (4, 4), (4, 4)), constant_values=1e-3))]

class Plain:
    needs_maps = False
    def __init__(self, extra=None, log_dir="logs"):
        self.held = open("scan.raw", "rb")
    def reconstruct(self, measured, progress):
        for name in ("scan.npy", "gain.txt"):
            if os.path.exists(f"next_{name}"):
                os.replace(f"next_{name}", name)
        return mrirecon.DataTerm(measured).zero_filled_coils

class Gain(torch.nn.Module):
    def __init__(self, extra=None, log_dir="logs"):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
    def forward(self, measured):
        if os.path.exists("next_gain.txt"):
            os.replace("next_gain.txt", "gain.txt")
        return self.gain * mrirecon.DataTerm(measured).zero_filled

class Lines:
    writes = ("history",)
    def __init__(self, extra=None, history="logs/a.txt"):
        pass
    def mask(self, shape, seed):
        return torch.ones(shape, dtype=torch.bool)
"""
FILE = "dataset=file dataset.path=scan.npy dataset.axes=[slice,coil,y,x]"
OWN = {
    "reader": ("dataset", "dataset=lazy dataset.path=scan.raw method=zero_filled"),
    "method": ("method", f"method=plain {FILE}"),
    "network": ("method", "method=gain dataset.image_size=32 sampling=equispaced R=2 acs=10"),
    "mask": ("sampling", f"sampling=lines method=zero_filled {FILE}"),
}


@pytest.fixture(autouse=True)
def exam(command, monkeypatch):
    """Twelve slices of rising brightness, and a lab's classes."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    slices = np.stack([(1 + number) * fft(coil_images(0, 32, 2)).numpy() for number in range(12)])
    slices.tofile("scan.raw"), np.save("scan.npy", slices)
    classes = {"dataset": ["Lazy", "Uneven"], "method": ["Plain", "Gain"], "sampling": ["Lines"]}
    write(
        {f"conf/{group}/{name.lower()}.yaml": f"_target_: own.{name}" for group in classes for name in classes[group]}
    )
    write({"own.py": LAB, "gain.txt": "1", "tables/deep/gain.txt": "1", "logs/a.txt": ""})
    yield slices
    for name in ("own", "aid", "kit", "kit.inner"):
        sys.modules.pop(name, None)


def identities(line):
    """Of the run, and of its weights."""
    with searching([Path("conf").resolve()]):
        job = Job(compose_config(line.split()))
        return job.identity, job.weights.identity


@pytest.mark.parametrize("kind", OWN)
@pytest.mark.parametrize(
    ("value", "file"),
    [
        ("gain.txt", "gain.txt"),
        ("[other,gain.txt]", "gain.txt"),
        ("{table:gain.txt}", "gain.txt"),
        ("tables", "tables/deep/gain.txt"),
        ("tables", "tables/new.txt"),
        ("tables/*/*.txt", "tables/deep/gain.txt"),
    ],
)
@pytest.mark.slow
def test_whatever_a_key_names_counts_by_its_content(kind, value, file):
    group, line = OWN[kind]
    before = identities(line := f"{line} {group}.extra={value}")
    write({"logs/a.txt": "a line", "unrelated.txt": "2"})
    assert identities(line) == before
    write({file: "7"})
    run, weights = identities(line)
    assert run != before[0] and (weights != before[1]) == (kind == "network")


def test_a_labs_code_counts_wherever_it_lies_and_no_library_does(command):
    write({"far/aid.py": "import importlib\nimportlib.import_module('kit.inner')", "far/kit/inner.py": "GAIN = 1"})
    write({"far/kit/__init__.py": "SCALE = 1", "own.py": f"import aid\n{LAB}"})
    sys.path.append(str(Path("far").resolve()))
    importlib.invalidate_caches()
    assert set(source_files("own", Path("own.py").resolve())) == {"own", "aid", "kit", "kit.inner"}
    before = identities(OWN["method"][1])
    write({"far/kit/inner.py": "GAIN = 20"})
    assert identities(OWN["method"][1]) != before


def test_a_package_that_pip_took_from_a_folder_is_the_labs_own(command):
    write({"site-packages/aid.py": "", "site-packages/kit/__init__.py": "", "own.py": "import aid, kit"})
    record = {"METADATA": "Name: aid", "RECORD": "aid.py,,", "direct_url.json": '{"url": "file:///a", "dir_info": {}}'}
    write({f"site-packages/aid-1.dist-info/{name}": text for name, text in record.items()})
    sys.path.append(str(Path("site-packages").resolve()))
    assert set(source_files("own", Path("own.py").resolve())) == {"own", "aid"}


@pytest.mark.parametrize("name", ["scan.npy", "gain.txt"])
def test_a_file_that_changes_stops_the_run_and_leaves_nothing_mixed(command, exam, name):
    line, original, times = (
        f"-cd conf {OWN['method'][1]} method.extra=gain.txt",
        Path(name).read_bytes(),
        Path(name).stat(),
    )
    np.save("next_scan.npy", 10 * exam) if name == "scan.npy" else write({"next_gain.txt": "2"})
    os.utime(f"next_{name}", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert f"{name} changed during the run" in command.error(line)
    Path(name).write_bytes(original)
    command(line)
    peaks = stored(Path("out"), "scan").max((1, 2))
    assert np.allclose(peaks / peaks[0], np.arange(1, 13), rtol=1e-4)


def test_a_training_saves_no_weights_once_a_file_has_changed(command):
    write({"next_gain.txt": "2"})
    line = f"-cd conf {OWN['network'][1]} method.extra=gain.txt training.steps=2 training.validation_slices=1"
    assert "gain.txt changed" in command.error(line) and not list(Path("out").rglob("*.pt"))


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.slow
def test_workers_share_no_open_file_and_are_not_forked_beside_an_accelerator(command, monkeypatch, accelerator):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: accelerator)
    if accelerator:
        monkeypatch.setattr(os, "fork", lambda: pytest.fail("It forked."))
    assert command("-cd conf dataset=lazy dataset.path=scan.raw method=plain device.processes=2")["processes"] == 2
    peaks = stored(Path("out"), "scan").max((1, 2))
    assert np.allclose(peaks / peaks[0], np.arange(1, 13), rtol=1e-4)


def test_slices_of_two_sizes_are_refused_and_the_advice_works(command):
    line = "-cd conf dataset=uneven dataset.path=scan.npy method=zero_filled"
    message = command.error(line)
    assert "40 × 40" in message and "dataset.slices" in message and not Path("out/reconstructions/scan.h5").exists()
    command(f"{line} dataset.slices=1 output=second")
    assert stored(Path("second"), "scan").shape == (1, 40, 40)


def test_a_deleted_reconstruction_is_made_again(command):
    command(line := f"{FILE} method=zero_filled")
    before = stored(Path("out"), "scan")
    Path("out/reconstructions/scan.h5").unlink()
    command(line)
    assert "already finished" not in command.printed and np.array_equal(stored(Path("out"), "scan"), before)


def test_only_a_folder_of_version_1_is_taken_for_an_earlier_releases(command):
    command(line := "method=siren dataset.image_size=16 R=2 acs=6 method.steps=1")
    config = Path("out/config.yaml")
    config.write_text(config.read_text().replace("  beta2: 0.99\n", ""))
    assert json.loads(Path("out/run.json").read_text())["format_version"] == 2
    assert "other settings" in command.error(f"{line} seed=1")
    assert command("--config out/config.yaml output=again dataset.image_size=16")["preset"] == "fast"
    config.write_text(config.read_text().replace("format_version: 2", "format_version: 3"))
    assert "newer mrirecon" in command.error("--config out/config.yaml output=third")
