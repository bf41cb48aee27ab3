"""Progress callbacks: how a running method reports its steps."""

from collections.abc import Callable

Progress = Callable[[int, int, float | None], None]
"""Called after each step with the steps done, the steps in all, and the loss if the method computes one."""


def silent(done: int, total: int, loss: float | None) -> None:
    """The `Progress` that ignores its reports."""
