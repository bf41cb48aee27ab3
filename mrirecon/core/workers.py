"""The start-up of every worker process."""

import os
import signal
import stat
import sys
from contextlib import suppress
from pathlib import Path


def begin_worker(number: int = 0) -> None:
    """Set a worker up. Terminals and schedulers signal every process, but the first decides when its workers end."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    _unshare_open_files()


def _unshare_open_files() -> None:
    """In a forked worker, open every readable file anew under its old descriptor, at its old position.

    Inherited descriptors share one position, so a seek in one process would move the reads of all the others. This
    covers whatever holds a file, a lab's own reader too. Only Linux forks its workers.
    """
    if sys.platform != "linux":
        return
    import fcntl

    for link in list(Path("/proc/self/fd").glob("*")):
        with suppress(OSError):
            descriptor = int(link.name)
            flags = fcntl.fcntl(descriptor, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND)
            if descriptor > 2 and flags in (os.O_RDONLY, os.O_RDWR) and stat.S_ISREG(os.fstat(descriptor).st_mode):
                own = os.open(link, flags)
                os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
                os.dup2(own, descriptor, os.get_inheritable(descriptor))
                os.close(own)
