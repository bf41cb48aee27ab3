"""A coil count that the network cannot take is reported before any work."""

import re

import pytest
from scan_files import write_fastmri

from mrirecon.cli.arguments import compose_config
from mrirecon.core.errors import ConfigError
from mrirecon.runs.job import Job

LINE = (
    "method=generalized_inr method.inputs=coils R=2 acs=8 dataset.slices=0 training.steps=1 training.minutes=null "
    "training.accelerations=null training.validation_slices=1"
)


def write_splits(folder, **counts):
    for split in ("train", "val", "test"):
        for number, coils in enumerate(counts.get(split, [3])):
            write_fastmri(folder / split / f"{split}{number}.h5", coils)


@pytest.mark.parametrize("split", ["train", "val", "test"])
def test_any_split_is_checked_before_training(command, monkeypatch, split):
    write_splits(command.folder, **{split: [3, 4]})
    monkeypatch.setattr("mrirecon.runs.weights.Weights.train", lambda *_: pytest.fail("training began"))
    for dataset in ("fastmri", "file"):
        message = command.error(f"{LINE} dataset={dataset} dataset.path=.")
        assert f"4 ({split}1)" in message and "coils.compress=3" in message
        assert ("dataset.coil_count=3" in message) == (dataset == "fastmri")


def test_each_fix_works(command):
    write_splits(command.folder, train=[3, 4, 4, 4, 4, 2], val=[3, 4])
    line = f"{LINE} dataset=fastmri dataset.path=. coils.compress=3"
    fixes = re.findall(r"[a-z_.]+=\d+", command.error(line))
    assert fixes == ["coils.compress=2", "dataset.coil_count=3"]  # more files have 4 coils, but none to test on
    for number, fix in enumerate(fixes):
        assert command(f"{line} {fix} output=fixed{number}")["training_steps"] == 1


def test_a_checkpoint_is_checked_against_every_input(command):
    write_splits(command.folder / "own")
    command(f"{LINE} dataset=fastmri dataset.path=own")
    for name, coils in (("a", 3), ("b", 4), ("c", 2)):
        write_fastmri(command.folder / "other" / f"{name}.h5", coils)

    def check(settings):
        job = Job(compose_config(f"{LINE} dataset=fastmri checkpoint=out {settings}".split()))
        job.weights.check_coils(job.inputs)

    for settings, found, fix in (
        ("dataset.path=other/[ab].h5", "4 (b)", "coils.compress=3"),
        ("dataset.path=other/[ac].h5", "2 (c)", "dataset.coil_count=3"),
        ("dataset.path=other", "4 (b) or 2 (c)", "dataset.coil_count=[3,4] coils.compress=3"),
        ("dataset.path=other/a.h5 coils.compress=2", "3 (a), compressed to at most 2", "coils.compress=3"),
    ):
        with pytest.raises(ConfigError, match=re.escape(f"for 3 coils, and a scan has {found}. Add {fix}.")):
            check(settings)
        check(f"{settings} {fix}")
    with pytest.raises(ConfigError, match=r"Train with coils\.compress=2"):
        check("dataset.path=other/c.h5")
