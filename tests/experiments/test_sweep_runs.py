"""Resuming, failing, being killed and running twice at once."""

import contextlib
import multiprocessing
import os
import random
import signal
import sys
import threading
from pathlib import Path

import pytest
from sweep_support import TINY, table_of, write_images

from mrirecon.cli.main import main
from mrirecon.methods.zero_filled import ZeroFilled
from mrirecon.runs.folder import locked

pytestmark = pytest.mark.usefixtures("no_pictures")

SWEEP = f"-m method=zero_filled sampling=equispaced acs=4 {TINY} dataset.coils=1"


def test_the_same_command_computes_only_what_is_new(command, computed):
    assert command(f"{SWEEP} R=2,3 --dry-run").out.count("to do") == 2 and not Path("outputs").exists()
    command(f"{SWEEP} R=2,3")
    assert "0 computed, 2 already finished" in command(f"{SWEEP} R=2,3").out
    assert [line[:5] for line in command(f"{SWEEP} R=2,4 --dry-run").out.splitlines()[:2]] == ["done ", "to do"]
    command(f"{SWEEP} R=2,3,4")
    assert len(computed) == 3
    assert [line["setting"] for line in table_of(next(Path("outputs").iterdir()))] == ["R=2", "R=3", "R=4"]


def test_changed_data_is_computed_again(command, computed):
    line = "-m method=zero_filled R=2,3 dataset=images dataset.path=a.nii output=out"
    for seed in (0, 0, 1):
        write_images("a.nii", seed)
        command(line)
    assert len(computed) == 4 and len(table_of("out")) == 2


def test_a_failing_cell_is_told_at_once_and_stops_nothing(command):
    result = command(f"{SWEEP} R=2.5,2 output=out", expect=1)
    assert result.err.index("R=2.5 failed: sampling=equispaced needs a whole R") < result.err.index("R=2: PSNR")
    assert "1 computed, 0 already finished, 1 failed.\n  zero_filled, R=2.5: " in result.out
    assert len(table_of("out")) == 1 and "Not finished" in Path("out/report/table.md").read_text("utf-8")


def test_an_unreadable_file_fails_only_its_cells(command):
    write_images("good.nii")
    line = "-m method=zero_filled dataset=images output=out dataset.path="
    assert "1 computed, 0 already finished, 1 failed" in command(f"{line}absent.nii,good.nii", expect=1).out
    assert command(f"{line}absent.nii R=2,4", expect=1).err.count("\n") == 1


def test_a_fault_in_a_method_leaves_its_traceback_in_the_log(command, monkeypatch):
    monkeypatch.setattr(ZeroFilled, "reconstruct", lambda *_: [][0])
    result = command(f"{SWEEP} R=2,3 output=out", expect=1)
    assert result.out.count("IndexError") == 2 and "Traceback" not in result.err
    assert "Traceback" in next(Path("out").rglob("run.log")).read_text()


def test_a_cell_that_is_busy_elsewhere_is_put_off(command, computed, monkeypatch):
    names = [line.split()[-1] for line in command(f"{SWEEP} R=2,3 --dry-run").out.splitlines()[:2]]
    held, release = threading.Event(), threading.Event()

    def hold():
        with locked(Path("out/runs") / names[0], wait=False):
            held.set()
            release.wait(60)

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait()
    monkeypatch.setattr("mrirecon.cli.launchers.describe_scores", lambda _: release.set())
    command(f"{SWEEP} R=2,3 output=out")
    thread.join()
    assert computed == names[::-1]


def in_a_fork(line, kill_at=None):
    """Starts the command. It is killed just before or after its `kill_at`-th file is put in place."""

    def run():
        replace, moments = Path.replace, iter(range(10**6))

        def deadly(path, target):
            if next(moments) == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)
            replace(path, target)
            with Path("written").open("a") as record:
                record.write(f"{target}\n")
            if next(moments) == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)

        Path.replace = deadly
        sys.exit(main(line.split()))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


def assert_nothing_was_computed_twice(cells, slices):
    written = Path("written").read_text().splitlines()
    for ending, count in (("metrics.json", cells), (".npz", cells * slices)):
        found = [path for path in written if path.endswith(ending)]
        assert len(found) == len(set(found)) == count


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
class TestOtherProcesses:
    LINE = f"{SWEEP} R=2,3,4,5 seed=0,1,2 dataset.slices=[10,20] protocol=per_slice"

    def test_ten_kills_end_in_the_same_table(self, command):
        command(f"{self.LINE} output=calm")
        for moment in random.Random(0).sample(range(2, 14), 10):
            process = in_a_fork(f"{self.LINE} output=killed", moment)
            process.join()
            assert process.exitcode == -signal.SIGKILL
        assert 0 < len(list(Path("killed").rglob("metrics.json"))) < 12
        process = in_a_fork(f"{self.LINE} output=killed")
        process.join()
        assert process.exitcode == 0
        assert_nothing_was_computed_twice(cells=12, slices=2)
        for name in ("table.md", "table.csv", "table.tex"):
            assert Path("killed/report", name).read_bytes() == Path("calm/report", name).read_bytes()

    def test_two_processes_share_one_sweep(self):
        processes = [in_a_fork(f"{self.LINE} output=out") for _ in range(2)]
        for process in processes:
            process.join()
        assert [process.exitcode for process in processes] == [0, 0]
        assert_nothing_was_computed_twice(cells=12, slices=2)
        assert [line["seeds"] for line in table_of("out")] == ["3"] * 4


@pytest.mark.parametrize("share", [False, True])
def test_wandb_gets_a_grouped_run_for_each_cell_and_the_summary(command, monkeypatch, share):
    started, tables = [], []
    monkeypatch.setenv("WANDB_MODE", "offline")

    def start(client, folder, name, config, resume):
        started.append((client.settings, name, config))
        return contextlib.nullcontext()

    monkeypatch.setattr("mrirecon.runs.wandb_client.Client.run", start)
    monkeypatch.setattr("mrirecon.runs.tracking.Tracker.table", lambda _, name, rows: tables.append(rows))
    write_images("secret1.nii"), write_images("secret2.nii", 1)
    line = f"experiment=nerf_fig3 method=zero_filled R=4 dataset=images output=secret3 logger.share_data={share}"
    for _ in range(2):
        command(line, "dataset.path=secret1.nii,secret2.nii")
    assert [name.split("_")[0] for _, name, _ in started] == ["zero", "zero", "summary"]
    (group,) = {settings.group for settings, *_ in started}
    assert group.startswith("nerf_fig3_") and "secret" not in group
    assert [row["psnr"] for row in tables[0]] == [float(line["psnr"]) for line in table_of("secret3")]
    assert ("secret" in repr(tables)) == ("secret" in repr([config for *_, config in started])) == share
