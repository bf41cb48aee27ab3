"""The interface of a reconstruction method: a frozen dataclass of its settings, with `needs` and `reconstruct`."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from mrirecon.core.errors import ConfigError
from mrirecon.core.estimators import Estimators
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction


@dataclass(frozen=True)
class Needs:
    """A method's requirements: what it asks of a measurement, and what it offers.

    Attributes:
        maps: whether it wants coil maps.
        soft_sense: whether it can use a second set of them (soft SENSE), where the object folds over.
        equispaced: whether it needs every R-th line, whole.
        field: whether it returns a coordinate network.
        weights: the settings that `holdout=tune` scales together.
        unweighted: whether those are 0 in the method as published, so that there may be nothing to tune.
        fills_kspace: whether it estimates missing samples at all, and so gets partial Fourier completed.
        series: whether it solves a `Series` as one problem.
        single: whether it takes a single `Measurement`.
        flags: its details that are 1 or absent. Over the planes of a volume they become a share.
        estimators: those that its weights were trained with, if it must keep them.
        off_resonance: whether its forward model takes a field map.
    """

    sampling: Literal["any", "radial", "cartesian"] = "any"
    maps: bool = True
    soft_sense: bool = False
    several_coils: bool = False
    volumes: bool = True
    equispaced: bool = False
    field: bool = False
    weights: tuple[str, ...] = ()
    unweighted: bool = False
    fills_kspace: bool = True
    series: bool = False
    single: bool = True
    flags: tuple[str, ...] = ()
    estimators: Estimators | None = None
    off_resonance: bool = True

    def check(self, name: str, measured: Measurement) -> None:
        if self.sampling == "radial" and measured.trajectory is None:
            raise ConfigError(
                f"method={name} needs radial spokes or other readouts off the grid, and these samples are Cartesian. "
                "Use sampling=golden on a fully sampled scan, or a method such as auto."
            )
        if self.sampling == "cartesian" and measured.mask is None:
            raise ConfigError(
                f"method={name} needs Cartesian lines, and these samples are off the grid. Use sampling=equispaced on "
                "a Cartesian scan, or a method such as auto."
            )
        if not self.off_resonance and measured.field_map is not None:
            raise ConfigError(f"method={name} has no model of dataset.field_map. Use a method such as auto.")
        if self.several_coils and measured.coils < 2:
            raise ConfigError(
                f"method={name} needs several coils, and gets one. See dataset.coils and coils.compress; "
                "for one coil use a method such as auto."
            )
        if not self.volumes and len(measured.shape) != 2:
            raise ConfigError(f"method={name} works on 2D slices, and this scan is 3D. Use a method such as auto.")


class Method(Protocol):
    @property
    def needs(self) -> Needs: ...

    def reconstruct(self, measured: Any, progress: Progress) -> Reconstruction:
        """Reconstruct a `Measurement`, or a `Series` if `needs.series` is set.

        It is normalised, and has maps if `needs.maps` is set and it has several coils.
        """
        ...
