"""The interface of a scan-specific method that leans on a learned prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.series import Series

ASSETS = Path(__file__).parents[1] / "assets"


class WithPrior(ABC):
    """A method with a learned prior. `trainers` are the methods whose checkpoints hold that prior."""

    needs: ClassVar[Needs]
    trainers: ClassVar[tuple[str, ...]]

    @abstractmethod
    def shipped_prior(self) -> Path:
        """The checkpoint that serves if the user gives none."""

    @abstractmethod
    def prior_network(self, stored: dict[str, Any]) -> nn.Module:
        """The prior's network, of the size that this checkpoint has."""

    @abstractmethod
    def reconstruct_with(
        self, prior: Any, measured: Measurement, progress: Progress, hints: Sequence[Any] = ()
    ) -> Reconstruction:
        """Reconstruct. `hints` are those of the nearest leaders on each side, if all of them gave one."""

    def reconstruct_series(self, prior: Any, series: Series, progress: Progress) -> Reconstruction:
        """For a method whose `needs.series` is set."""
        raise NotImplementedError

    def series_weights(self) -> Path | None:
        """The file that it loads for that."""
        return None

    def other_weights(self) -> dict[str, Path | None]:
        """The files of weights that it loads besides, by the key that names each."""
        return {}

    def leaders(self, count: int, *, of_planes: bool) -> Sequence[int]:
        """Of so many adjacent slices, or planes of a volume, those that go first. The others get their hints."""
        return range(count)

    def hint(self, details: Mapping[str, Any]) -> object | None:
        """What the slices next to one with these details may take over from it."""
        return None
