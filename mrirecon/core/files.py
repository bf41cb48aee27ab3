"""File stamps: telling that a file has changed under a running program."""

from pathlib import Path


def stamp(path: Path) -> tuple[int, ...]:
    """A file's stamp, which changes on any write, even if its modification time is put back. Empty without a file."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
