"""Telling that a file has changed under a running program."""

from pathlib import Path


def stamp(path: Path) -> tuple[int, ...]:
    """What changes when a file is written or replaced, even if its modification time is put back. Empty without one."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
