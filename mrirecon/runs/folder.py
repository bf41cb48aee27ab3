"""A run's folder: who may write it, and what it holds. It imports no torch, so that reports start quickly."""

import csv
import io
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mrirecon.compat.configs import upgraded
from mrirecon.compat.run_folders import RENAMED, holds_renamed_run, holds_unwatched_code, is_earlier
from mrirecon.config.tree import flatten
from mrirecon.config.yaml_files import FAST_LOADER
from mrirecon.core.atomic import remove_unfinished, write_json, write_text, writing
from mrirecon.core.errors import DataError
from mrirecon.core.shell import joined
from mrirecon.core.text import read_text
from mrirecon.core.version import FORMAT_VERSION

ADDED = "added_scores"
"""The entry of metrics.json that says which further scores a run has."""
_RESULTS = ("metrics.json", "reconstructions", "unfinished", "checkpoints")
_OURS = (*_RESULTS, "config.yaml", "metrics.csv", "curves.csv", "figures", "fields")


class Busy(DataError):
    """Another process is writing the folder."""


@contextmanager
def locked(folder: Path, wait: bool) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock of a process that dies."""
    lock = FileLock(folder / ".lock", timeout=-1 if wait else 0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise Busy(f"Another process is writing {folder}. Wait for it, or choose another output=FOLDER.") from None
    try:
        remove_unfinished(folder)
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class RunFolder:
    """A run's folder. `metrics.json` is written last, so a run is finished exactly when it exists."""

    path: Path

    @property
    def finished(self) -> bool:
        return (self.path / "metrics.json").is_file()

    @property
    def complete(self) -> bool:
        """Whether it is finished, and none of its reconstructions has been deleted since."""
        return self.finished and all(self.reconstruction(name).is_file() for name in self.metrics()["volumes"])

    @property
    def unfinished(self) -> Path:
        """Where finished slices wait for the rest of their scan."""
        return self.path / "unfinished"

    def reconstruction(self, name: str) -> Path:
        return self.path / "reconstructions" / f"{name}.h5"

    def kspace(self, name: str) -> Path:
        """The stem of an input's exported samples."""
        return self.path / "kspace" / name

    def figure(self, name: str) -> Path:
        return self.path / "figures" / f"{name}.png"

    def identity(self) -> str | None:
        return self._read("run.json")["identity"] if (self.path / "run.json").is_file() else None

    def metrics(self) -> dict[str, Any]:
        return self._read("metrics.json")

    def settings(self) -> dict[str, Any]:
        """Its config in today's terms, with dotted keys."""
        try:
            return upgraded(flatten(yaml.load(read_text(self.path / "config.yaml"), FAST_LOADER)))
        except (AttributeError, RecursionError, yaml.YAMLError):
            raise DataError(
                f"{self.path} is damaged or not mrirecon's. Delete it, and run its command again."
            ) from None

    def started(self) -> datetime:
        """When it was begun. Earlier releases did not say, so for their runs it is when the record was written."""
        with suppress(KeyError, TypeError, ValueError):
            return datetime.fromisoformat(self._read("run.json")["started"]).astimezone()
        return datetime.fromtimestamp((self.path / "run.json").stat().st_mtime).astimezone()

    def require_own(self, identity: str) -> None:
        """Refuse a folder that holds anything of another run's. One that failed before any result may be reused."""
        found = self.identity()
        in_the_way = _OURS if found is None else _RESULTS if found != identity else ()
        # The identity is read again in case a process of the same run claimed the folder meanwhile.
        if any(_holds_something(self.path / name) for name in in_the_way) and self.identity() != identity:
            raise DataError(f"{self.path} already holds {self._occupant(found)}")

    @contextmanager
    def claim(self, identity: str, config: Mapping[str, Any], wait: bool = False) -> Iterator[None]:
        self.require_own(identity)
        with locked(self.path, wait):
            self.require_own(identity)
            # An earlier release's run keeps its version, by which its own command finds it again.
            if not self.complete and not (is_earlier(self.path) and self.identity() == identity):
                started = self.started() if self.identity() == identity else datetime.now().astimezone()
                record = {"format_version": FORMAT_VERSION, "identity": identity}
                write_json(self.path / "run.json", record | {"started": started.isoformat(timespec="seconds")})
                write_text(self.path / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))
            yield

    def finish(
        self, metrics: Mapping[str, Any], rows: Sequence[Mapping[str, Any]], curves: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        if curves:
            write_text(self.path / "curves.csv", csv_text(curves))
        write_text(self.path / "metrics.csv", csv_text(rows))
        write_json(self.path / "metrics.json", {**metrics, "format_version": FORMAT_VERSION})
        shutil.rmtree(self.unfinished, ignore_errors=True)

    def _occupant(self, identity: str | None) -> str:
        """What is in the way, and what to do about it."""
        elsewhere = "Choose another output=FOLDER, or delete that one."
        if identity is None:
            return f"files that a run would overwrite. {elsewhere}"
        if holds_renamed_run(self.path):
            return f"a run that was {RENAMED}. Add preset=assisted to go on with it, or choose another output=FOLDER."
        if holds_unwatched_code(self.path):
            return f"an earlier release's run with other settings, or with files that it did not watch. {elsewhere}"
        again = joined(["mrirecon", "--config", str(self.path / "config.yaml"), f"output={self.path}"])
        return f"a run with other settings, data, weights or code. {elsewhere} To go on with that run: {again}"

    def _read(self, name: str) -> dict[str, Any]:
        try:
            contents = json.loads(read_text(self.path / name))
            version = int(contents["format_version"])
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{self.path / name} is damaged or not mrirecon's. Use another folder.") from None
        if version > FORMAT_VERSION:
            raise DataError(f"{self.path} has format version {version}, which needs a newer mrirecon.")
        return contents


def csv_text(rows: Sequence[Mapping[str, Any]], guard: bool = True) -> str:
    """Rows as CSV. With `guard`, text that a spreadsheet would take for a formula gets an apostrophe in front."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        risky = {key for key, value in row.items() if isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))}
        writer.writerow({key: f"'{value}" if guard and key in risky else value for key, value in row.items()})
    return text.getvalue()


def _holds_something(path: Path) -> bool:
    return any(item.is_file() and item.name != ".lock" for item in (path, *path.rglob("*")))
