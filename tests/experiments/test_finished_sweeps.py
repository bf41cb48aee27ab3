"""A finished sweep, run again."""

from pathlib import Path

import pytest
import yaml
from sweep_support import TINY

pytestmark = pytest.mark.usefixtures("no_pictures")

SWEEP = f"-m method=zero_filled {TINY} dataset.slices=[3,5] logger=none output=out"


def exported():
    files = (path for path in Path("out").glob("runs/*/reconstructions/**/*") if path.is_file())
    return {path: path.stat().st_ino for path in files}


def test_it_writes_the_exports_that_are_missing_and_no_others(command, computed):
    command(f"{SWEEP} R=2,3")
    assert "0 computed, 2 already finished" in command(f"{SWEEP} R=2,3 export=[nifti] device=cuda").out
    first = exported()
    assert sorted(path.suffix for path in first) == [".gz", ".gz", ".h5", ".h5"]
    command(line := f"{SWEEP} R=2,3 export=[nifti,png,cfl,dicom]")
    second = exported()
    assert len(second) == 2 * 8 and first.items() <= second.items()
    command(line)
    assert exported() == second
    next(path for path in second if path.name == "001.png").unlink()
    command(line)
    assert exported().keys() == second.keys() and len(computed) == 2


def test_no_cell_reads_the_configs_of_the_others(command, monkeypatch):
    command(line := f"{SWEEP} seed=range(6)")
    read, load = [], yaml.load
    monkeypatch.setattr(yaml, "load", lambda text, *more, **named: read.append(text) or load(text, *more, **named))
    command(line)
    assert 6 <= sum("\nseed: " in text and "defaults:" not in text for text in map(str, read)) <= 2 * 6
