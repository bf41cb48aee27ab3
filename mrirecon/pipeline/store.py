"""The pipeline's store, of finished scans, unfinished fits, and a volume's unsolved hybrid-space planes."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO, Protocol

from mrirecon.core.origin import Key
from mrirecon.core.watching import FitMemory
from mrirecon.pipeline.result import Record, Solved

Scratch = Callable[[], AbstractContextManager[BinaryIO]]
"""Opens some bytes for reading and writing, in any process that the store serves."""


class Store(Protocol):
    def has(self, key: Key) -> bool: ...

    def put(self, key: Key, solved: Solved) -> None: ...

    def get(self, key: Key) -> Solved:
        """A solved scan, perhaps without maps. A split volume's, as large as k-space, then stay with its planes."""
        ...

    def record(self, key: Key) -> Record: ...

    def scratch(self, key: Key, name: str) -> Scratch:
        """Scratch space, which lasts until the scan `key` is put."""
        ...

    def fit_slot(self, key: Key, number: int) -> FitMemory | None:
        """The place for the checkpoint of one of a scan's fits, until the scan is put. None if nothing resumes."""
        ...

    def forget_fits(self, key: Key) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self._solved: dict[Key, Solved] = {}

    def has(self, key: Key) -> bool:
        return key in self._solved

    def put(self, key: Key, solved: Solved) -> None:
        self._solved[key] = solved

    def get(self, key: Key) -> Solved:
        return self._solved[key]

    def record(self, key: Key) -> Record:
        return self._solved[key].record

    def scratch(self, key: Key, name: str) -> Scratch:
        held = io.BytesIO()
        return lambda: nullcontext(held)

    def fit_slot(self, key: Key, number: int) -> None:
        return None

    def forget_fits(self, key: Key) -> None:
        pass
