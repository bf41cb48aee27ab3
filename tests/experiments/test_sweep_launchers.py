"""Hydra's launchers and Optuna."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import write
from hydra._internal.core_plugins.basic_launcher import BasicLauncher
from sweep_support import TINY, table_of

import mrirecon
from mrirecon.cli.launchers import _Worker
from mrirecon.cli.plugins import HydraPlugins
from mrirecon.cli.request import read_request
from mrirecon.cli.sharing import Sharing
from mrirecon.core.errors import Stopped
from mrirecon.core.settings import DeviceSettings

pytestmark = pytest.mark.usefixtures("no_pictures")

SWEEP = f"-m method=zero_filled sampling=equispaced acs=4 {TINY} dataset.coils=1 output=out"
SEARCH = f"-m method=cs_tv method.iterations=3 {TINY} hydra/sweeper=optuna hydra.sweeper.n_trials=3 output=out"


def needs(plugin):
    return pytest.importorskip(f"hydra_plugins.hydra_{plugin}")


@pytest.mark.slow
def test_joblib_gets_only_unfinished_cells_and_reports_failures(command, computed):
    needs("joblib_launcher")
    command(f"{SWEEP} R=2")
    result = command(f"{SWEEP} R=2,2.5,3 hydra/launcher=joblib hydra.launcher.n_jobs=2", expect=1)
    assert "Launching 2 cells" in result.err and "needs a whole R" in result.err
    assert "1 computed, 1 already finished, 1 failed" in result.out and len(computed) == 1
    threads = [int(line["threads"]) for line in table_of("out", "runs.csv")]
    assert threads[1] <= max(os.cpu_count() // 2, 1)


@pytest.mark.slow
def test_submitit_runs_an_experiment(command, computed):
    needs("submitit_launcher")
    command(f"experiment=nerf_table1 method=zero_filled R=4 {TINY} hydra/launcher=submitit_local", "output=it's, here")
    assert [line["method"] for line in table_of("it's, here")] == ["IFFT"] and not computed


def test_a_cell_that_kills_its_process_takes_no_other_along(command, monkeypatch):
    plugin = needs("joblib_launcher.joblib_launcher")

    def launch(launcher, batch, initial_job_idx):
        if any(task.job.config.run.R == 3 for task in launcher.task_function.tasks):
            raise RuntimeError("A worker was killed")
        here = BasicLauncher()
        here.setup(hydra_context=launcher.hydra_context, task_function=launcher.task_function, config=launcher.config)
        return here.launch(batch, initial_job_idx)

    monkeypatch.setattr(plugin.JoblibLauncher, "launch", launch)
    out = command(f"{SWEEP} R=2,3,4 hydra/launcher=joblib", expect=1).out
    assert "2 computed, 0 already finished, 1 failed" in out and "R=3: Its process ended early. A worker was" in out


@pytest.mark.parametrize(
    ("words", "gpus", "device", "cells", "processes", "threads"),
    [
        ("hydra.launcher.n_jobs=4", 0, {}, 9, 4, 4),
        ("hydra.launcher.n_jobs=4", 0, {}, 2, 4, 8),
        ("hydra.launcher.n_jobs=32", 0, {}, 40, 32, 1),
        ("", 0, {}, 40, 16, 1),
        ("", 2, {}, 40, 2, 8),
        ("hydra.launcher.n_jobs=4", 2, {}, 40, 4, 4),
        ("", 2, {"kind": "cpu"}, 40, 16, 1),
        ("", 2, {"index": 1}, 40, 1, 16),
    ],
)
def test_joblib_divides_cores_and_gpus(monkeypatch, words, gpus, device, cells, processes, threads):
    needs("joblib_launcher")
    monkeypatch.setattr("mrirecon.cli.sharing.cores", lambda: 16)
    monkeypatch.setattr("torch.cuda.device_count", lambda: gpus)
    plugins = HydraPlugins(read_request(["hydra/launcher=joblib", *words.split()], {}))
    sharing = Sharing.of(plugins, [DeviceSettings(**device)] * cells)
    assert (sharing.processes, sharing.threads(cells)) == (processes, threads)


WITNESS = """
    import gc, os, time
    from dataclasses import dataclass
    from pathlib import Path

    @dataclass(frozen=True)
    class Witness:
        def reconstruct(self, measured, progress):
            tuned = gc.get_threshold()[0] > 700 * 10
            Path(f"{os.getpid()}.seen").write_text(f"{os.environ.get('CUDA_VISIBLE_DEVICES')} {tuned}")
            for _ in range(1200):  # until the other process has its cell too
                if len(list(Path().glob("*.seen"))) < 2:
                    time.sleep(0.1)
            return measured.kspace[0]
"""


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_each_process_gets_a_gpu_and_the_commands_settings(command, monkeypatch, launcher):
    needs(f"{launcher.partition('_')[0]}_launcher")
    write({"witness.py": WITNESS, "conf/method/witness.yaml": "_target_: witness.Witness"})
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "15,17")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    line = SWEEP.replace("zero_filled", "witness")
    try:
        printed = command(f"--config-dir conf {line} R=2,3 hydra/launcher={launcher}").err
        assert "2 at a time" in printed and "Cells ran on the CPU" in printed
    finally:
        sys.modules.pop("witness", None)
    assert sorted(path.read_text() for path in Path().glob("*.seen")) == ["15 True", "17 True"]


def test_hiding_the_gpus_from_submitit_is_announced(monkeypatch, caplog):
    needs("submitit_launcher")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    plugins = HydraPlugins(read_request(["hydra/launcher=submitit_local", "hydra.launcher.gpus_per_node=0"], {}))
    assert not Sharing.of(plugins, [DeviceSettings()]).gpus and "run on the CPU" in caplog.text
    with pytest.raises(mrirecon.ConfigError, match="gpus_per_node=0"):
        Sharing.of(plugins, [DeviceSettings("cuda")])


@pytest.mark.slow
def test_a_training_under_joblib_can_have_workers(command):
    needs("joblib_launcher")
    line = f"-m method=varnet method.stages=1 training.steps=1 training.workers=1 acs=8 {TINY} R=2 output=out"
    assert "1 computed" in command(f"{line} hydra/launcher=joblib hydra.launcher.n_jobs=2").out


@pytest.mark.skipif(sys.platform == "win32", reason="Slurm's commands are shell scripts here.")
@pytest.mark.parametrize("sacct", [None, "echo 'Slurm accounting storage is disabled' >&2; exit 1"])
@pytest.mark.slow
def test_cancelled_jobs_end_a_sweep_without_accounting(command, monkeypatch, sacct):
    """The jobs are in the queue once, then its server does not answer, and then they are gone."""
    needs("submitit_launcher")
    queue = "echo >>asked; case $(wc -l <asked) in *1) echo JOBID 41_0 41_1;; *2) exit 1;; *) echo JOBID;; esac"
    scripts = {"sbatch": "echo Submitted batch job 41", "srun": "exit 1", "squeue": queue, "sacct": sacct}
    for name, body in scripts.items():
        if body:
            write({f"bin/{name}": f"#!/bin/sh\n{body}\n"})
            Path("bin", name).chmod(0o755)
    Path("bin/wc").symlink_to(shutil.which("wc"))
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    monkeypatch.setattr("mrirecon.cli.slurm._LONGEST_PAUSE", 0)
    monkeypatch.setattr("submitit.core.core.Job._results_timeout_s", 0)
    result = command(f"{SWEEP} R=2,3 hydra/launcher=submitit_slurm", expect=1)
    assert "2 failed" in result.out and len(Path("asked").read_text()) >= 3
    assert not list(Path("out").rglob("*.alive"))  # by which they would end with the command


def test_slurm_jobs_are_requeued_and_outlast_a_warning_signal():
    needs("submitit_launcher")
    plugins = HydraPlugins(read_request(["hydra/launcher=submitit_slurm"], {}))
    with plugins.built("launcher", Path(), print) as (launcher, _):
        assert launcher.params["max_num_timeout"] > 0

    class Interrupted:
        attempts = 0

        def attempt(self, wait):
            self.attempts += 1
            if self.attempts == 1:
                raise Stopped(signal.SIGTERM)

    task = Interrupted()
    assert _Worker(Path(), "submitit_slurm")._attempt(task) is None and task.attempts == 2
    with pytest.raises(Stopped):
        _Worker(Path(), "joblib")._attempt(Interrupted())


@pytest.mark.parametrize(
    ("words", "key", "best"),
    [
        ("", "psnr", max),
        ("objective=nmse", "nmse", min),
    ],
)
def test_optuna_finds_the_best_trial_and_resumes(command, computed, words, key, best):
    needs("optuna_sweeper")
    line = f"{SEARCH} method.weight=tag(log,interval(0.001,0.5)) {words}"
    out = command(line).out
    runs = {path.parent: json.loads(path.read_text())[key] for path in Path("out").rglob("metrics.json")}
    assert len(runs) == len(table_of("out")) == 3
    assert f"Its run: {best(runs, key=runs.get)}\n" in out
    assert f"best_value: {best(runs.values())}" in Path("out/optimization_results.yaml").read_text()
    assert "0 computed, 3 already finished" in command(line).out and len(computed) == 3


def test_optuna_minimises_the_held_out_error_of_a_scan_without_a_reference(command):
    needs("optuna_sweeper")
    measured = mrirecon.undersample(next(mrirecon.load(image_size=32, noise=0.02)), "poisson", R=2, acs=8).measured
    np.save("scan.npy", measured.kspace[0].numpy())
    line = (
        "-m method=cs_tv method.iterations=5 dataset=file dataset.path=scan.npy dataset.domain=kspace "
        "logger=none hydra/sweeper=optuna hydra.sweeper.n_trials=3 method.weight=interval(0.001,0.5)"
    )
    assert "use objective=holdout_error" in command(f"{line} output=first", expect=2).err
    out = command(f"{line} objective=holdout_error output=out").out
    runs = {path.parent: json.loads(path.read_text())["holdout_error"] for path in Path("out").rglob("metrics.json")}
    assert len(set(runs.values())) == 3 and f"Its run: {min(runs, key=runs.get)}\n" in out
    assert "Held-out error" in out
    assert "Set holdout=score" in command(f"{line} objective=holdout_error holdout=none", expect=2).err


def test_a_tuned_sweep_only_scores_the_methods_that_have_no_weight(command):
    command(f"-m method=zero_filled,sense holdout=tune sampling=golden R=2 {TINY} output=out")
    tuned = {path.parent.name[:5]: "weight_factor" in path.read_text() for path in Path("out").rglob("metrics.csv")}
    assert tuned == {"zero_": False, "sense": True}


def test_a_wrong_search_says_why(command):
    needs("optuna_sweeper")
    assert "something to search" in command(SEARCH, expect=2).err
    assert "method.weight=-1.0 is not valid" in command(f"{SEARCH} method.weight=interval(-1,1)", expect=2).err
    assert "Did you mean psnr" in command(f"{SEARCH} R=2,4 objective=pnsr", expect=2).err
    assert "3 failed" in command(f"{SEARCH} sampling=equispaced acs=4 R=interval(2.1,2.9)", expect=1).out


def test_optuna_keeps_its_trials_in_a_database(command, monkeypatch):
    needs("optuna_sweeper")
    line = f"{SEARCH} method.weight=interval(0.001,0.5) hydra.sweeper.study_name=tv hydra.sweeper.storage="
    command(f"{line}sqlite:///search.db")
    with closing(sqlite3.connect("search.db")) as database:
        assert database.execute("select count(*) from trials where state = 'COMPLETE'").fetchone() == (3,)
    assert "in a folder that exists" in command(f"{line}sqlite:///absent/search.db", expect=2).err
    monkeypatch.setattr("sqlalchemy.__version__", "2.0.0")
    assert "SQLAlchemy<2" in command(f"{line}sqlite:///search.db", expect=2).err


@pytest.mark.parametrize(
    ("words", "rates"),
    [
        ("R=range(2,4,2)", [2]),
        ("R=range(2,3,0.5)", [2, 2.5]),
        ("R=range(4,2,-1)", [3, 4]),
        ("R=range(1.1,1.7,0.3)", [1.1, 1.4]),
        ("R=shuffle(range(2,4))", [2, 3]),
        ("R=range(2,5) hydra/sweeper/sampler=grid", [2, 3, 4]),
        ("R=range(1.3,1.0,-0.1) hydra/sweeper/sampler=grid", [1.1, 1.2, 1.3]),
    ],
)
@pytest.mark.slow
def test_a_search_takes_the_values_of_a_range_as_a_sweep_does(command, words, rates):
    needs("optuna_sweeper")
    command(f"-m method=zero_filled {TINY} hydra/sweeper=optuna hydra.sweeper.n_trials=9 {words} output=out")
    assert sorted(float(line["R"]) for line in table_of("out", "runs.csv")) == pytest.approx(rates)


def test_the_rows_of_a_search_show_every_searched_key(command):
    needs("optuna_sweeper")
    keys = (
        "method.weight=interval(0,0.1) method.noise_weight=interval(0,1) seed=range(99) dataset.noise=interval(0,0.1)"
    )
    for line in (f"{SEARCH} {keys} coils.compress=null,null", "report out"):
        command(line)
        for row in table_of("out"):
            shown = {word.partition("=")[0] for word in f"{row['method']}, {row['setting']}".split(", ")}
            assert shown == {"cs_tv", "weight", "noise_weight", "coils.compress", "seed", "dataset.noise", "R"}


WAITING = """
    import time
    from pathlib import Path

    class Waiting:
        def reconstruct(self, measured, progress):
            Path("begun").touch()
            time.sleep(100)
            Path("outlived").touch()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="The processes that are left are ended by their group.")
@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
@pytest.mark.slow
def test_a_killed_sweep_takes_its_processes_along(launcher):
    """Each of them holds the sweep's output open, and so does joblib's worker that gets no cell."""
    needs(f"{launcher.split()[0].partition('_')[0]}_launcher")
    write({"waiting.py": WAITING, "conf/method/waiting.yaml": "_target_: waiting.Waiting"})
    words = f"--config-dir conf {SWEEP.replace('zero_filled', 'waiting')} logger=none hydra/launcher={launcher}"
    with subprocess.Popen(
        [sys.executable, "-m", "mrirecon", *words.split()], stdout=subprocess.PIPE, start_new_session=True
    ) as sweep:
        try:
            while not Path("begun").exists():
                assert sweep.poll() is None
                time.sleep(0.1)
            sweep.kill()
            sweep.communicate(timeout=200)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(sweep.pid, signal.SIGKILL)
    assert not Path("outlived").exists()
