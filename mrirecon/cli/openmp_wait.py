"""OpenMP's wait policy: idle threads are kept from spinning while other programs want the cores.

Between two of torch's operations its threads spin, which is quickest on a machine of their own. On a shared one they
keep the cores from the very threads that they wait for. Never spinning makes a run alone up to twice as slow, and
fewer threads would change its rounding. So the threads stay, and stop spinning only while the machine is busy.

OpenMP has no call for that. But it stops by itself whenever it has more threads than the machine has cores, so a team
of sleeping threads serves as the switch.
"""

import ctypes
import os
import threading
import time
from functools import cache
from pathlib import Path

_WAITS = Path("/proc/self/schedstat")  # its second number is the nanoseconds that the main thread has waited for a core
_PERIOD = 0.2  # seconds
_BUSY, _CALM = 0.15, 0.03  # shares of a period spent waiting
_CALM_PERIODS = 5


@cache
def spin_only_when_alone() -> None:
    """Adapt OpenMP's spinning to the load, for the rest of the process, unless the user chose how threads wait."""
    if os.environ.keys() & {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"}:
        return
    if _WAITS.exists():
        threading.Thread(target=_watch, name="spinning", daemon=True).start()
    else:  # a short spin for good, in place of 200 ms with Intel's and LLVM's runtimes and some 5 ms with GNU's
        os.environ.update(KMP_BLOCKTIME="1", GOMP_SPINCOUNT="1000")


class Switch:
    """The spin switch. It keeps the sleeping team for as long as much of each period is spent waiting for a core."""

    def __init__(self) -> None:
        self._over: threading.Event | None = None
        self._calm = 0

    @property
    def is_on(self) -> bool:
        return self._over is not None

    def note(self, waited: float) -> None:
        self._calm = self._calm + 1 if waited < _CALM else 0
        # The runtime comes with torch, which may not be loaded yet.
        if self._over is None and waited > _BUSY and hasattr(ctypes.CDLL(None), "GOMP_parallel"):
            self._over = threading.Event()
            threading.Thread(target=_keep_team, args=(self._over,), name="sleeping team", daemon=True).start()
        elif self._over is not None and self._calm >= _CALM_PERIODS:
            self._over.set()
            self._over = None


def _watch() -> None:
    switch, before = Switch(), _waited()
    while True:
        time.sleep(_PERIOD)
        now = _waited()
        switch.note((now - before) / _PERIOD)
        before = now


def _waited() -> float:
    return int(_WAITS.read_text().split()[1]) / 1e9


def _keep_team(over: threading.Event) -> None:
    """A team lasts as long as the thread that started it. Its one task is a call that does nothing."""
    library = ctypes.CDLL(None)
    library.GOMP_parallel(library.getpid, None, len(os.sched_getaffinity(0)) + 1, 0)
    over.wait()
