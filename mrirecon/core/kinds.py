"""The value types that settings dataclasses declare their fields with.

A field's annotation may use these names, `Literal`, `list`, `None` and the plain types. Nothing else is
allowed, because `mrirecon.config.schema` reads the annotations from source, without importing torch.
"""

from dataclasses import dataclass
from typing import Annotated


@dataclass(frozen=True)
class Range:
    """Bounds on a number."""

    low: float
    high: float = float("inf")
    low_allowed: bool = True

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high and (self.low_allowed or value > self.low)

    def __str__(self) -> str:
        if self.high < float("inf"):
            return f"from {self.low:g} to {self.high:.12g}"
        return f"of at least {self.low:g}" if self.low_allowed else f"above {self.low:g}"


Count = Annotated[int, Range(1)]
Index = Annotated[int, Range(0)]
Levels = Annotated[int, Range(1, 10)]
PriorSteps = Annotated[int, Range(1, 30)]  # as many as the prior of method=auto is trained for
Replicas = Annotated[int, Range(2)]
Seed = Annotated[int, Range(0, 2**32 - 1)]
Positive = Annotated[float, Range(0, low_allowed=False)]
Weight = Annotated[float, Range(0)]
Fraction = Annotated[float, Range(0, 1)]
Acceleration = Annotated[float, Range(1)]
Slices = int | list[int] | str | None
"""One index, a list, `start:stop[:step]`, `middle`, or all of them (`all` or null)."""
