"""Choosing a device and sharing a machine. torch's answers about CUDA are made up here."""

import os
import subprocess
import sys
import threading

import pytest
import torch

from mrirecon.cli import openmp_wait
from mrirecon.cli.main import main
from mrirecon.core import devices
from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import DeviceSettings
from mrirecon.training.distributed import ProcessGroup


@pytest.fixture
def card(monkeypatch):
    """A card that torch lists, and whose first kernel raises what this is called with."""

    def make(error):
        def try_kernels(device):
            if error:
                raise RuntimeError(error)

        monkeypatch.setattr(devices, "_try_kernels", try_kernels)

    for name, answer in {"is_available": True, "device_count": 1, "set_device": None}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    return make


def test_auto_takes_a_card_that_works(card):
    card(None)
    assert devices.select_device(DeviceSettings()) == torch.device("cuda", 0)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        ("CUDA error: no kernel image is available for execution on the device\nmore", "Install a build"),
        ("CUDA error: out of memory", "device.index"),
    ],
)
def test_auto_leaves_a_card_that_does_not_and_says_so(card, caplog, monkeypatch, error, advice):
    card(error)
    assert devices.select_device(DeviceSettings()).type == "cpu"
    assert advice in caplog.text and "The CPU is used instead" in caplog.text
    with pytest.raises(ConfigError, match=advice):
        devices.select_device(DeviceSettings("cuda"))
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ConfigError, match="device=cpu"):
        devices.select_device(DeviceSettings())


@pytest.mark.parametrize(
    ("kind", "built", "nccl"), [("cpu", True, False), ("cuda", True, True), ("cuda", False, False)]
)
def test_nccl_is_asked_for_only_on_gpus(card, monkeypatch, kind, built, nccl):
    asked = []
    monkeypatch.setattr(torch.distributed, "init_process_group", asked.append)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: built)
    ProcessGroup(0, 2).join(torch.device(kind))
    assert ["nccl" in backend for backend in asked] == [nccl]


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the spin is short for good.")
def test_threads_stop_spinning_only_while_the_machine_is_busy():
    switch, states, before = openmp_wait.Switch(), [], set(threading.enumerate())
    for waited in (0, 0.1, 0.5, 0.1, 0, 0, 0, 0):
        switch.note(waited)
        states.append(switch.is_on)
    assert states == [False, False] + [True] * 6
    (team,) = (thread for thread in set(threading.enumerate()) - before if thread.name == "sleeping team")
    switch.note(0)
    team.join(60)
    assert not switch.is_on and not team.is_alive()


@pytest.mark.parametrize("words", ["--help", "method=siren --help all", "--cfg job notes=√Ω脳"])
def test_text_survives_a_windows_code_page(words):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-m", "mrirecon", *words.split()], capture_output=True, env=environment)
    wanted = {"--": "Commands:", "me": "sqrt(tv_weight²"}[words[:2]] if "cfg" not in words else r'"\u221A\u03A9\u8133"'
    assert done.returncode == 0 and wanted in done.stdout.decode("cp1252")


def test_the_doctor_names_what_is_missing_and_why_wandb_is_offline(monkeypatch, capsys):
    monkeypatch.setenv("WANDB_MODE", "dryrun")
    monkeypatch.setattr("mrirecon.cli.doctor._version", lambda package: None if package == "pydicom" else "1")
    monkeypatch.setattr("mrirecon.cli.device_checks.checks", lambda *_: [("FFT", True, "")])
    assert main(["doctor", "device=cpu"]) == 0
    printed = capsys.readouterr().out
    assert 'lacks pydicom: pip install ".[dicom]"' in printed and "offline, as WANDB_MODE=dryrun" in printed
    assert main(["doctor", "method=siren"]) == 2
