"""The exports and scores that a finished cell lacks. They are no part of its identity, so more may be asked for."""

from dataclasses import replace
from pathlib import Path

import h5py

from mrirecon.experiments.tasks import CellTask
from mrirecon.runs.export.gif import gif_paths
from mrirecon.runs.export.kspace import is_written
from mrirecon.runs.export.plane_layout import PlaneLayout
from mrirecon.runs.folder import RunFolder

_FILES = {"nifti": (".nii.gz",), "cfl": (".cfl", ".hdr")}  # the other formats have a folder, with a file for each plane


def add_exports(task: CellTask) -> str | None:
    """Add what is missing in this process, which may have no GPU. Returns why that failed, if it did."""
    config = task.job.config
    stored = [task.job.folder.reconstruction(source.info.name) for source, _ in task.job.inputs]
    left = [name for name in config.run.export if name == "field" or not all(_has(path, name) for path in stored)]
    if set(left) <= {"field"} and not task.job.scores.lacking(task.job.folder):
        return None
    config = config.changed(export=left, device=config.tree["device"] | {"kind": "cpu", "index": None})
    return replace(task, job=replace(task.job, config=config)).attempt(wait=True)


def _has(reconstruction: Path, export: str) -> bool:
    stem = reconstruction.with_suffix("")
    if export == "kspace":
        return is_written(RunFolder(stem.parents[1]).kspace(stem.name))
    if export in _FILES:
        return all(Path(f"{stem}{suffix}").is_file() for suffix in _FILES[export])
    try:
        with h5py.File(reconstruction, "r") as file:
            if export == "gif":
                return all(map(Path.is_file, gif_paths(stem, PlaneLayout.of(file))))
            return len(list(Path(f"{stem}_{export}").glob("[0-9]*"))) >= len(file["reconstruction"])
    except OSError:  # the export says what is wrong with it
        return False
