import json
import os

import pytest
import torch

from mrirecon.cli.main import main

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path_factory):
    """No test finds W&B credentials or writes to the home folder, and the processes that tests start use one thread."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    home = tmp_path_factory.getbasetemp() / "home"
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(home / name))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HOME", str(home / "huggingface"))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


class Command:
    """The command line, run in this process within an empty folder, on the demo at 48 pixels unless told otherwise."""

    def __init__(self, folder, capsys):
        self.folder, self.capsys = folder, capsys

    def words(self, line):
        words = line.split()
        keys = {word.partition("=")[0] for word in words}
        defaults = {"logger": "none", "output": "out"} | ({} if "dataset" in keys else {"dataset.image_size": 48})
        return [*words, *(f"{key}={value}" for key, value in defaults.items() if key not in keys)]

    def __call__(self, line):
        """The metrics of a run that must succeed."""
        words = self.words(line)
        code = main(words)
        self.printed = "".join(self.capsys.readouterr())
        assert code == 0, self.printed
        output = next(word for word in words if word.startswith("output=")).partition("=")[2]
        return json.loads((self.folder / output / "metrics.json").read_text())

    def error(self, line):
        """The message of a run that must fail."""
        code = main(self.words(line))
        printed = self.capsys.readouterr().err
        assert code != 0
        assert printed.count("error: ") == 1
        return printed.partition("error: ")[2]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Command(tmp_path, capsys)
