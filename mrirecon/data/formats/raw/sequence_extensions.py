"""Extensions of a Pulseq file: labels and rotations. pypulseq refuses those that are newer than itself."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mrirecon.core.errors import DataError

_USED, _HARMLESS = {"LABELSET", "LABELINC", "ROTATIONS"}, {"TRIGGERS", "DELAYS", "RF_SHIMS"}
_BLOCK_COLUMNS = 8  # the last is the extension, which format 1.2 does not have


@dataclass(frozen=True)
class Extensions:
    """What the extensions say of each block.

    Attributes:
        labels: the value of each label that is ever set, once the block's own directives are applied.
        rotations: `(block, 3, 3)`, of its gradients, if any block is rotated.
        unknown: the names of the extensions that were passed over.
    """

    labels: dict[str, np.ndarray]
    rotations: np.ndarray | None
    unknown: tuple[str, ...]


def split_extensions(text: str) -> tuple[str, Extensions]:
    """The file without its extensions, with single spaces and one encoding as pypulseq needs them; and those."""
    plain, firsts, section = list[str](), list[int](), ""
    tables: dict[str, dict[int, list[str]]] = defaultdict(dict)
    for words in map(str.split, text.splitlines()):
        is_row = bool(words) and not words[0].startswith("#")
        if is_row and (words[0].startswith("[") or words[0] == "extension"):
            section, is_row = " ".join(words), False
            tables[section] = {}
            plain.append("")
        if section == "[EXTENSIONS]" or section.startswith("extension"):
            tables[section] |= {int(words[0]): words[1:]} if is_row and words[0].isdecimal() else {}
            continue
        if section == "[BLOCKS]" and is_row:
            firsts.append(int(words[-1]) if len(words) == _BLOCK_COLUMNS else 0)
            words = [*words[:-1], "0"] if len(words) == _BLOCK_COLUMNS else words
        if is_row or not words or words[0].startswith("[") or section != "[BLOCKS]":
            plain.append(" ".join(words))
    required = re.search(r"(?m)^[ \t]*RequiredExtensions[ \t]+(.*)", text)
    if needed := set(required[1].split() if required else ()) - _USED - _HARMLESS:
        raise DataError(
            f"it requires the extension {', '.join(sorted(needed))}, which mrirecon does not know. Give its k-space "
            "positions with dataset.trajectory=FILE."
        )
    return "\n".join([*plain, "", ""]), _of_blocks(firsts, tables)


def _of_blocks(firsts: list[int], tables: dict[str, dict[int, list[str]]]) -> Extensions:
    named = (title.split() for title in list(tables) if title.startswith("extension"))
    kinds = {int(number): (name, tables[f"extension {name} {number}"]) for _, name, number in named}
    chains = {first: _chain(first, tables["[EXTENSIONS]"], kinds) for first in set(firsts)}
    values, changes = defaultdict[str, int](int), defaultdict[str, dict[int, int]](dict)
    quaternions = np.tile([0.0, 0, 0, 1], (len(firsts), 1))
    for block, first in enumerate(firsts):
        for name, words in chains[first]:
            if name == "ROTATIONS":
                quaternions[block] = [*map(float, words[1:4]), float(words[0])]
            elif name in _USED:
                values[words[1]] = int(words[0]) + values[words[1]] * (name == "LABELINC")
                changes[words[1]][block] = values[words[1]]
    blocks = np.arange(len(firsts))
    labels = {
        name: np.array([0, *at.values()])[np.searchsorted([*at], blocks, "right")] for name, at in changes.items()
    }
    unknown = sorted({name for name, _ in kinds.values()} - _USED - _HARMLESS)
    return Extensions(labels, _matrices(quaternions) if quaternions[:, :3].any() else None, tuple(unknown))


def _chain(
    entry: int, entries: dict[int, list[str]], kinds: dict[int, tuple[str, dict[int, list[str]]]]
) -> list[tuple[str, list[str]]]:
    """A block's extensions. The specification applies every LABELSET before any LABELINC."""
    found: dict[int, tuple[str, list[str]]] = {}
    while entry:
        if entry in found or entry not in entries:
            raise DataError(f"its list of extensions is broken at entry {entry}. Copy it again.")
        kind, row, following = map(int, entries[entry])
        name, rows = kinds[kind]
        found[entry], entry = (name, rows[row] if name in _USED else []), following
    return sorted(found.values(), key=lambda item: item[0] == "LABELINC")


def _matrices(quaternions: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return np.asarray(Rotation.from_quat(quaternions).as_matrix())
