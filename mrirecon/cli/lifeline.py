"""Ending a local launcher's processes with their sweep, even if that is killed. They need not be its children."""

import os
import threading
import uuid
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock

_NAME = f"{uuid.uuid4().hex[:8]}.alive"

_held: list[BaseFileLock] = []  # until this process ends, since joblib keeps its workers from one launch to the next


def hold_lifeline(folder: Path) -> Path:
    """A lock in `folder`, which the system frees when this process ends."""
    path = folder.absolute() / _NAME
    if not path.exists():
        _held.append(FileLock(path, thread_local=False))
        _held[-1].acquire()
    return path


@cache
def end_with(lifeline: Path) -> None:
    def follow() -> None:
        with FileLock(lifeline).acquire(poll_interval=0.5):
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
