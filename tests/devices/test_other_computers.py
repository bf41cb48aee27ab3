"""Macs, Windows and older cards, by made-up answers of the system."""

import importlib.util
import os
import sys
from pathlib import Path

import psutil
import pytest
import torch
from helpers import relative_error

from mrirecon.cli.main import main
from mrirecon.core import devices
from mrirecon.core.memory import usable_bytes
from mrirecon.core.settings import DeviceSettings
from mrirecon.data.formats.options import override
from mrirecon.physics import nufft


@pytest.fixture
def set_up(monkeypatch):
    spec = importlib.util.spec_from_file_location("set_up", Path(__file__).parents[2] / "scripts/set_up.py")
    monkeypatch.setitem(sys.modules, "set_up", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    answers = 'case "$1" in *name*) echo Tesla V100;; *) echo "7.0, 535.104.05";; esac'
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{answers}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)


@pytest.mark.parametrize(
    ("computer", "pinned", "build"),
    [
        (("Linux", "x86_64", "", []), True, None),
        (("Linux", "x86_64", "", [(8.6, 590)]), True, None),
        (("Linux", "x86_64", "", [(7.0, 580), (8.0, 580)]), False, "cu126"),
        (("Linux", "x86_64", "", [(8.0, 535)]), False, "cu126"),
        (("Windows", "AMD64", "", []), True, None),
        (("Windows", "AMD64", "", [(12.0, 590)]), False, "cu130"),
        (("Darwin", "arm64", "13.6", []), False, None),
        (("Darwin", "arm64", "15.1", []), True, None),
    ],
)
def test_set_up_chooses_a_torch(set_up, computer, pinned, build):
    chosen = set_up.choose_torch(*computer)
    assert (chosen.pinned, chosen.index and chosen.index.rpartition("/")[2]) == (pinned, build)


def test_an_intel_mac_is_told_what_to_do(set_up):
    with pytest.raises(SystemExit, match="Intel Mac"):
        set_up.choose_torch("Darwin", "x86_64", "14.5", [])


@pytest.mark.usefixtures("nvidia_smi")
def test_an_old_card_gets_its_build_first_and_no_pin_undoes_that(set_up, monkeypatch):
    chosen, calls = set_up.choose_torch("Linux", "x86_64", "", set_up.nvidia_cards()), []

    def run(words, **_):
        calls.append(Path(words[words.index("--constraint") + 1]).read_text() if "--constraint" in words else words)

    monkeypatch.setattr(set_up.subprocess, "run", run)
    set_up.install(Path("python"), "all", chosen)
    assert calls[0][-2].endswith("cu126") and "numpy==" in calls[1] and "\ntorch==" not in calls[1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="the card would be used")
@pytest.mark.usefixtures("nvidia_smi")
@pytest.mark.parametrize(("kind", "visible", "warns"), [("auto", None, 1), ("cpu", None, 0), ("auto", "", 0)])
def test_a_card_that_is_not_used_draws_one_warning(monkeypatch, kind, visible, warns):
    said = []
    monkeypatch.setattr(devices.log, "warning", said.append)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    devices._warn_of_idle_gpu.cache_clear()
    assert [devices.select_device(DeviceSettings(kind)).type for _ in range(2)] == ["cpu", "cpu"]
    assert ["Tesla V100" in text for text in said] == [True] * warns


def test_the_nufft_does_without_embedding_bag(monkeypatch):
    def lacking(*_, **__):
        raise NotImplementedError

    random = torch.Generator().manual_seed(0)
    plan = nufft.Nufft(16 * torch.rand(5, 20, 2, generator=random) - 8, (16, 16))
    images = torch.randn(6, 16, 16, dtype=torch.complex64, generator=random)
    usual = plan.adjoint(plan.forward(images))
    monkeypatch.setattr(torch.nn.functional, "embedding_bag", lacking)
    monkeypatch.setattr(nufft, "_has_bags", nufft._has_bags.__wrapped__)
    assert relative_error(plan.adjoint(plan.forward(images)), usual) < 1e-5


def test_windows_has_finite_memory_and_double_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert 0 < usable_bytes() < 1.5 * psutil.virtual_memory().total
    assert override("axes", ["coil", "y", "x"]) == '"dataset.axes=[coil,y,x]"'
    assert override("maps", r"C:\scans\a.npy") == r"dataset.maps=C:\scans\a.npy"
    assert override("key", "a,b") == r'"dataset.key=\"a,b\""'


def test_single_quotes_that_cmd_passes_on_are_dropped(capsys):
    assert main(["'export=[png]'", "--cfg", "job"]) == 0 and "png" in capsys.readouterr().out
