"""A subset of fastMRI's files, chosen by their acquisition and coil count. No samples are read for it."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py

from mrirecon.core.errors import ConfigError
from mrirecon.core.text import counted
from mrirecon.data.formats.arrays.hdf5 import attribute_text, open_hdf5
from mrirecon.data.formats.options import override
from mrirecon.data.formats.raw.fastmri_body import is_breast

log = logging.getLogger(__name__)

_MOST_LISTED = 12


@dataclass(frozen=True)
class _Kind:
    """A file's acquisition and coil count. `coils` is None without k-space of fastMRI's shape."""

    acquisition: str | None
    coils: int | None

    def __str__(self) -> str:
        coils = "no k-space" if self.coils is None else counted(self.coils, "coil")
        return f"{self.acquisition or 'unnamed'} with {coils}"


def choose_subset(
    paths: Sequence[Path], where: str | None, acquisition: str | list[str] | None, coil_count: int | list[int] | None
) -> list[Path]:
    """The `paths`, found at `where`, that are of a wanted kind. Damaged ones stay, for their reader to report."""
    wanted = {"acquisition": acquisition, "coil_count": coil_count}
    if not (given := [key for key, value in wanted.items() if value is not None]):
        return list(paths)
    names = [acquisition] if isinstance(acquisition, str) else acquisition
    counts = [coil_count] if isinstance(coil_count, int) else coil_count

    def matches(kind: _Kind) -> bool:
        named = names is None or (kind.acquisition or "").upper() in map(str.upper, names)
        return named and (counts is None or kind.coils is None or kind.coils in counts)

    kinds = {path: _kind_of(path) for path in paths}
    left_out = Counter(kind for kind in kinds.values() if kind is not None and not matches(kind))
    asked = " ".join(override(key, wanted[key]) for key in given)
    if left_out.total() == len(paths):
        commonest = left_out.most_common(1)[0][0]
        values = {"acquisition": commonest.acquisition, "coil_count": commonest.coils}
        some = " ".join(override(key, values[key]) if values[key] else f"dataset.{key}=null" for key in given)
        every = " ".join(f"dataset.{key}=null" for key in given)
        raise ConfigError(
            f"No file in {where} matches {asked}. It holds {_listing(left_out)}. To take every file, add: {every}"
            + (f"\nFor the commonest kind, add: {some}" if len(left_out) > 1 and some != every else "")
        )
    if left_out:
        log.info(f"{asked} leaves out {left_out.total()} of the {len(paths)} files in {where}: {_listing(left_out)}.")
    return [path for path, kind in kinds.items() if kind not in left_out]


def _kind_of(path: Path) -> _Kind | None:
    try:
        with open_hdf5(path) as file:
            kspace = file.get("kspace")
            axes = kspace.ndim if isinstance(kspace, h5py.Dataset) else 0
            coils = 1 if axes == 3 else kspace.shape[-2 if is_breast(file) else -3] if axes in (4, 5) else None
            return _Kind(attribute_text(file, "acquisition"), coils)
    except Exception:  # h5py raises many kinds for a damaged file
        return None


def _listing(kinds: Counter[_Kind]) -> str:
    listed = ", ".join(f"{count} × {kind}" for kind, count in kinds.most_common(_MOST_LISTED))
    return f"{listed}, and rarer kinds" if len(kinds) > _MOST_LISTED else listed
