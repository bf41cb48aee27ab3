"""The channel from a running method to the pipeline around it: its current estimate, and a place for its state.

Nothing comes back through it but a state that the method itself left there, so no score can reach a fit.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from mrirecon.core.scan import Reconstruction


class FitMemory(Protocol):
    """Where one fit keeps its state: tensors and plain values."""

    def load(self) -> dict[str, Any] | None: ...

    def save(self, state: dict[str, Any]) -> None: ...


class Watcher(Protocol):
    def offer(self, estimate: Callable[[], Reconstruction]) -> None: ...

    def fit_memory(self) -> FitMemory | None: ...


_current: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _current.set(watcher)
    try:
        yield
    finally:
        _current.reset(token)


def unwatched() -> AbstractContextManager[None]:
    """For a fit within a fit, whose estimates are not the scan's."""
    return watched_by(None)


def offer(estimate: Callable[[], Reconstruction]) -> None:
    """Say how to get the result as it stands. It may be called during any `progress` report, until the next offer."""
    if (watcher := _current.get()) is not None:
        watcher.offer(estimate)


def fit_memory() -> FitMemory | None:
    """That of the scan's next fit, if its run can resume. Fits are told apart by the order in which they ask."""
    return None if (watcher := _current.get()) is None else watcher.fit_memory()
