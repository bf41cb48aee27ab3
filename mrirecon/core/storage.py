"""Versioned files of tensors and plain values: checkpoints and fitted fields. Loading one runs no code."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import DataError
from mrirecon.core.version import FORMAT_VERSION


def save(path: Path, kind: str, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch's own writer reports a full disk as an obscure RuntimeError
    torch.save({"kind": kind, "format_version": FORMAT_VERSION, **contents}, buffer)
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load(path: Path, kind: str, foreign: Callable[[Any], dict[str, Any] | None] = lambda _: None) -> dict[str, Any]:
    """`foreign` may turn what another program wrote into such contents."""
    if not path.is_file():
        raise DataError(f"There is no {kind} file at {path}. Check the path.")
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises many kinds for a damaged file
        raise DataError(f"{path} is damaged, or is not a {kind} that mrirecon wrote.") from None
    if not (isinstance(contents, dict) and "kind" in contents) and (taken := foreign(contents)):
        return {"kind": kind, "format_version": FORMAT_VERSION, **taken}
    if not isinstance(contents, dict) or contents.get("kind") != kind or "format_version" not in contents:
        raise DataError(f"{path} is not a {kind} that mrirecon wrote.")
    if contents["format_version"] > FORMAT_VERSION:
        raise DataError(f"{path} has format version {contents['format_version']}, which needs a newer mrirecon.")
    return contents


def checkpoint_in(path: Path) -> Path:
    """The checkpoint file: `path` itself, or the best one of the run whose folder it is."""
    return next((file for file in (path / "checkpoints/best.pt", path / "best.pt") if file.is_file()), path)
