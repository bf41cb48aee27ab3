"""Process tuning: settings of the whole process that save time and change no result."""

import ctypes
import gc
import os
import platform

from mrirecon.cli.openmp_wait import spin_only_when_alone

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for mallopt


def tune_process() -> None:
    """Tune this process. After importing torch it is too late for the variables, but workers inherit those."""
    spin_only_when_alone()
    gc.set_threshold(50_000)  # importing torch makes many lasting objects, which would be searched again and again
    # Fresh pages cost more than the FFT that fills them. So large arrays get huge pages, and the memory of smaller
    # ones is used again rather than given back.
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")  # what Apple's GPU lacks runs on the CPU
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if platform.system() == "Linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
