import sys
from types import SimpleNamespace

import pytest
import torch

from mrirecon.cli.main import main
from mrirecon.runs.job import Job


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
    if loky := sys.modules.get("joblib.externals.loky"):  # its workers would stay in this test's folder
        loky.get_reusable_executor().shutdown()


@pytest.fixture
def command(capsys):
    """Runs mrirecon in this process. A string is split at its spaces, and further words are taken whole."""

    def run(line, *words, expect=0):
        capsys.readouterr()
        code = main([*line.split(), *map(str, words)])
        out, err = capsys.readouterr()
        assert code == expect, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    """At these sizes, drawing takes longer than reconstructing."""
    monkeypatch.setattr("mrirecon.runs.volumes.Volume._draw", lambda *_: None)
    monkeypatch.setattr("mrirecon.runs.weights.save_curves", lambda *_: None)
    monkeypatch.setattr("mrirecon.reports.writing._draw", lambda folder, *_: (folder / "report.html").touch() or [])


@pytest.fixture
def computed(monkeypatch):
    """The names of the runs that this process has computed to their end, in order."""
    names, compute = [], Job._compute

    def recording(job, *arguments):
        compute(job, *arguments)
        names.append(job.name)

    monkeypatch.setattr(Job, "_compute", recording)
    return names
