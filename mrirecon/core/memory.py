"""Memory use: how much memory there is, and how much a run has used."""

import ctypes
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # of a container or a Slurm job
_WORTH_RELEASING = 2**27
_most_together = 0.0


def usable_bytes() -> float:
    """The memory that this process could come to hold. It is infinite where the system does not say."""
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().available + psutil.Process().memory_info().rss)
    found = [float("inf")]
    with suppress(OSError, IndexError):
        found.append(2**20 * (_megabytes("/proc/meminfo", "MemAvailable") + _megabytes("/proc/self/status", "VmRSS")))
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in _LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(limit).read_text()))
    return min(found)


def release_free_memory(working_bytes: int) -> None:
    """Give back the gaps that many large arrays leave in glibc's heap. For a small problem that does not pay."""
    if working_bytes >= _WORTH_RELEASING and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def note_workers(workers: Iterable[int]) -> None:
    """Measure the memory of this process and those with these ids. Shared pages count once. Only Linux tells."""
    global _most_together
    with suppress(OSError, IndexError):
        together = sum(_megabytes(f"/proc/{process}/smaps_rollup", "Pss") for process in ("self", *workers))
        _most_together = max(_most_together, together)


def peak_memory_mb() -> float:
    """The peak memory of this process, alone or together with its workers."""
    if sys.platform == "win32":
        import psutil

        return round(psutil.Process().memory_info().peak_wset / 2**20, 1)
    with suppress(OSError, IndexError):  # unlike getrusage, this does not count what the parent process held
        return round(max(_megabytes("/proc/self/status", "VmHWM"), _most_together), 1)
    import resource

    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), 1)


def _megabytes(path: str, field: str) -> float:
    return int(Path(path).read_text().split(f"\n{field}:")[1].split()[0]) / 2**10
