"""Training, validation and test splits in which no subject appears twice."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from mrirecon.core.errors import ConfigError
from mrirecon.core.seeding import generator
from mrirecon.core.settings import TrainingSettings
from mrirecon.core.subjects import named_subject
from mrirecon.data.formats.detect import Format
from mrirecon.data.source import Selection, Source, select

_FOLDERS = {"train": r"train(ing)?", "validation": r"val(id|idation)?", "test": r"test(ing)?"}


@dataclass(frozen=True)
class Splits:
    train: Selection
    validation: Selection
    test: Selection
    note: str


def make_splits(dataset: Any, settings: TrainingSettings, seed: int, remember: bool = False) -> Splits:
    """Split a data set. Given folders are used as they are; a split without one is drawn from another by subject.

    `dataset.slices` chooses the test slices, and `training.slices` the others.
    """
    path = getattr(dataset, "path", "")
    if path == "" or settings.split_by == "slice":
        if settings.validation_path or settings.test_path:
            raise ConfigError("training.validation_path and test_path need a data set of files, and split_by=subject.")
        return _split_by_slice(dataset, settings, remember)
    if len(settings.split) != 3:
        raise ConfigError(f"training.split={settings.split} must be three shares: training, validation and test.")
    paths = named_folders(path) or {"train": path}
    paths |= {
        name: given for name, given in (("validation", settings.validation_path), ("test", settings.test_path)) if given
    }
    parts = {}
    for name, where in paths.items():
        slices = dataset.slices if name == "test" else settings.slices
        parts[name] = [source for source, _ in select(replace(dataset, path=where, slices=slices), remember)]
    shares = dict(zip(_FOLDERS, settings.split, strict=True))
    if missing := [name for name in _FOLDERS if name not in parts]:
        # A validation folder without a test folder is halved, so that the training folder stays whole.
        donor = "validation" if "validation" in parts and len(_subjects(parts["validation"], settings)) > 1 else "train"
        parts |= _split_by_subject(parts[donor], {name: shares[name] for name in (donor, *missing)}, settings, seed)
    subjects = {name: _subjects(sources, settings) for name, sources in parts.items()}
    for first, second in (("train", "validation"), ("train", "test"), ("validation", "test")):
        if both := subjects[first] & subjects[second]:
            names = [
                source.info.name for source in parts[first] + parts[second] if subject_of(source, settings) in both
            ]
            by_header = any(source.info.subject in both for source in parts[first])
            fix = "training.split_by=name" if by_header else "training.subject_pattern"
            raise ConfigError(
                f"The {first} and {second} splits share a subject ({', '.join(names[:6])}). Move those files to one "
                f"side, or set {fix} if they are different people."
            )
    counts = ", ".join(f"{len(subjects[name])} {name}" for name in _FOLDERS)
    train, validation, test = (
        [(source, source.chosen(dataset.slices if name == "test" else settings.slices)) for source in parts[name]]
        for name in _FOLDERS
    )
    return Splits(train, validation, test, f"Subjects: {counts}.")


def named_folders(path: str | None) -> dict[str, str]:
    """Subfolders such as `train` or fastMRI's `multicoil_val`, if there is one for training."""
    root = Path(path or "").expanduser()
    folders = sorted(item for item in root.iterdir() if item.is_dir()) if path and root.is_dir() else []
    found = {}
    for name, pattern in _FOLDERS.items():
        matches = [item for item in folders if re.fullmatch(rf"(.*[_-])?{pattern}", item.name, re.IGNORECASE)]
        if len(matches) > 1:
            raise ConfigError(
                f"{path} has several {name} folders ({', '.join(item.name for item in matches)}). Name one in each of "
                "dataset.path, training.validation_path and training.test_path."
            )
        # fastMRI's test files are undersampled and have no reference, so they cannot be scored.
        if matches and not matches[0].name.endswith("coil_test"):
            found[name] = str(matches[0])
    return found if "train" in found else {}


def subject_of(source: Source, settings: TrainingSettings) -> str:
    """A key that is equal for the inputs of one person: from the header, or else from the name."""
    return (settings.split_by != "name" and source.info.subject) or _named_subject(source, settings)


def _named_subject(source: Source, settings: TrainingSettings) -> str:
    return named_subject(source.info.name, settings.subject_pattern)


def _subjects(sources: list[Source], settings: TrainingSettings) -> set[str]:
    return {subject_of(source, settings) for source in sources}


def _ordered_subjects(sources: list[Source], settings: TrainingSettings) -> list[str]:
    """In the order of their files' names, so that identifiers change a split only if they join some of its files.

    A DICOM series has no name of its own.
    """
    ranked = [
        ((subject_of if source.info.format == Format.DICOM else _named_subject)(source, settings), source)
        for source in sources
    ]
    return list(dict.fromkeys(subject_of(source, settings) for _, source in sorted(ranked, key=lambda pair: pair[0])))


def _split_by_subject(
    sources: list[Source], shares: dict[str, float], settings: TrainingSettings, seed: int
) -> dict[str, list[Source]]:
    subjects = _ordered_subjects(sources, settings)
    if len(subjects) < len(shares):
        by_name = len({_named_subject(source, settings) for source in sources}) >= len(shares)
        hint = " If files that name one patient are of different people, set training.split_by=name." if by_name else ""
        raise ConfigError(
            f"Splitting into {', '.join(shares)} needs {len(shares)} subjects, and dataset.path holds {len(subjects)}. "
            f"Add scans, or set training.split_by=slice and accept scores that flatter the method.{hint}"
        )
    shuffled = [subjects[index] for index in torch.randperm(len(subjects), generator=generator("split", seed))]
    parts = {}
    for left, name in reversed(list(enumerate(shares))):
        count = min(max(round(len(subjects) * shares[name] / sum(shares.values())), 1), len(shuffled) - left)
        taken, shuffled = (shuffled[:count], shuffled[count:]) if left else (shuffled, [])
        parts[name] = [source for source in sources if subject_of(source, settings) in taken]
    return parts


def _split_by_slice(dataset: Any, settings: TrainingSettings, remember: bool) -> Splits:
    """The slices nearest to the tested ones validate, so that they also keep the training slices at a distance."""
    train, validation, test = [], [], select(dataset, remember)
    for source, tested in test:
        rest = sorted(
            set(source.chosen(settings.slices)) - set(tested), key=lambda index: min(abs(index - i) for i in tested)
        )
        held = max(source.info.count // 10, 1)
        if len(rest) <= held:
            raise ConfigError(
                f"dataset.slices leaves {len(rest)} of the slices of {source.info.name} to train and validate on. "
                "Test on fewer, such as dataset.slices=middle."
            )
        validation.append((source, sorted(rest[:held])))
        train.append((source, sorted(rest[held:])))
    who = "one subject" if len(test) == 1 else "the same subjects"
    return Splits(train, validation, test, f"All three splits are slices of {who}, so the scores flatter the method.")
