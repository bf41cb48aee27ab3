"""k-space measurements, scans and reconstructions: the frozen types that everything passes around.

A `Scan` is what a data set holds, and may include a reference. Sampling turns it into a `Measurement`, which has no
field that could carry the reference or an unsampled value: that is all a method is handed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.estimators import Estimators
from mrirecon.core.origin import Origin
from mrirecon.core.precision import has_float64
from mrirecon.core.readouts import full_readout_count

_ARRAYS = (
    *("kspace", "mask", "trajectory", "maps", "calibration", "extent"),
    *("noise_covariance", "field_map", "sample_times"),
)


@dataclass(frozen=True)
class Measurement:
    """The k-space samples of one slice or volume. Exactly one of `mask` and `trajectory` says where they lie.

    Attributes:
        kspace: complex, centred. `(coil, *shape)` and zero where unsampled, or `(coil, spoke, sample)`.
        shape: the image grid that the samples encode, `([z,] y, x)`.
        mask: bool `shape`, true where sampled.
        trajectory: float `(spoke, sample, axis)` in cycles per field of view, component i for image axis i.
        maps: complex coil sensitivities `(coil, *shape)`, if they are known.
        calibration: autocalibration (ACS) lines acquired apart from the image, `(coil, *shape)` and zero elsewhere.
        extent: bool `shape`, the part of the grid that a full scan would sample, if not all of it. The rest (zero
            padding, partial Fourier) is neither measured nor missing.
        crop: the central part of the grid that the final image keeps, if not all of it.
        second_maps: where the object folds over, soft SENSE's maps of its other layer. Set by calibration alone.
        noise_covariance: `(coil, coil)`, up to a factor. With it, the coils are prewhitened for the method.
        exact_trajectory: whether the positions are known to be right, so that no gradient delay is looked for.
        field_map: float `shape`, the off-resonance f in hertz: a pixel's signal turns as exp(2πi f t).
        sample_times: float `(spoke, sample)`, that t in seconds from the echo. It comes with `field_map`.
    """

    kspace: Tensor
    shape: tuple[int, ...]
    mask: Tensor | None = None
    trajectory: Tensor | None = None
    maps: Tensor | None = None
    calibration: Tensor | None = None
    extent: Tensor | None = None
    crop: tuple[int, ...] | None = None
    second_maps: Tensor | None = None
    noise_covariance: Tensor | None = None
    exact_trajectory: bool = False
    field_map: Tensor | None = dataclasses.field(default=None, kw_only=True)
    sample_times: Tensor | None = dataclasses.field(default=None, kw_only=True)
    origin: Origin = dataclasses.field(default=Origin(), kw_only=True, repr=False, compare=False)
    estimators: Estimators = dataclasses.field(default=Estimators(), kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        """Arrays may come as NumPy's, in any precision. All are put on the device of `kspace`."""
        if (self.mask is None) == (self.trajectory is None):
            raise DataError("A measurement needs either a mask or a trajectory, and not both.")
        for name in _ARRAYS:
            if (array := getattr(self, name)) is not None:
                object.__setattr__(self, name, _on(torch.as_tensor(array), torch.as_tensor(self.kspace).device))
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        if not self.kspace.is_complex() or len(self.shape) not in (2, 3):
            raise DataError(f"k-space must be complex and 2D or 3D, not {self.kspace.dtype} on the grid {self.shape}.")
        if self.crop is not None and not all(0 < a <= b for a, b in zip(self.crop, self.shape, strict=True)):
            raise DataError(f"The crop {self.crop} does not fit the grid {self.shape}.")
        samples = tuple(self.kspace.shape[1:])
        if self.trajectory is not None:
            wanted = (*samples, len(self.shape))
            if len(samples) != 2 or tuple(self.trajectory.shape) != wanted:
                raise DataError(
                    f"The trajectory has shape {tuple(self.trajectory.shape)}, but k-space (coil, spoke, sample) of "
                    f"shape {tuple(self.kspace.shape)} needs one of shape {wanted}."
                )
        elif self.mask is not None and not samples == tuple(self.mask.shape) == self.shape:
            raise DataError(
                f"k-space (coil, ...) of shape {tuple(self.kspace.shape)} and its mask of shape "
                f"{tuple(self.mask.shape)} must both lie on the grid {self.shape}."
            )
        if self.field_map is not None:
            timed = self.trajectory is not None and self.sample_times is not None and self.sample_times.shape == samples
            if not timed or self.field_map.shape != self.shape or self.field_map.is_complex():
                raise DataError(
                    f"field_map must be real, of shape {self.shape}, with a trajectory and sample_times of {samples}."
                )
        if self.noise_covariance is not None and self.noise_covariance.shape != (self.coils, self.coils):
            raise DataError(f"noise_covariance must be {self.coils} × {self.coils}, for the scan's {self.coils} coils.")
        if self.maps is not None and tuple(self.maps.shape) != (self.coils, *self.shape):
            raise DataError(
                f"The coil maps have shape {tuple(self.maps.shape)}, but the scan needs {(self.coils, *self.shape)}."
            )

    @property
    def coils(self) -> int:
        return len(self.kspace)

    @property
    def device(self) -> torch.device:
        return self.kspace.device

    @property
    def acceleration(self) -> float:
        """The achieved acceleration factor R: samples of a full scan over samples taken."""
        if self.trajectory is not None:
            return full_readout_count(self.trajectory, self.shape) / self.kspace.shape[1]
        assert self.mask is not None
        full = self.mask.numel() if self.extent is None else int(self.extent.sum())
        return full / max(int(self.mask.sum()), 1)

    @property
    def fully_sampled(self) -> bool:
        """Whether this is Cartesian k-space with nothing missing."""
        return self.mask is not None and self.acceleration <= 1

    def at(self, *index: Tensor) -> Measurement:
        """These readouts of a non-Cartesian measurement, or these `(readout, sample)` pairs."""
        assert self.trajectory is not None
        kspace, times = (
            self.kspace.movedim(0, -1)[index].movedim(-1, 0).contiguous(),
            None if self.sample_times is None else self.sample_times[index],
        )
        return replace(self, kspace=kspace, trajectory=self.trajectory[index], sample_times=times)

    def noted(self, **changes: Any) -> Measurement:
        """The measurement with these changes to its origin."""
        return replace(self, origin=replace(self.origin, **changes))

    def to(self, device: torch.device | str) -> Measurement:
        return map_tensors(self, lambda tensor: _on(tensor, torch.device(device)))


def map_tensors(measured: Measurement, change: Callable[[Tensor], Tensor]) -> Measurement:
    changed: dict[str, Any] = {key: change(value) for key, value in vars(measured).items() if isinstance(value, Tensor)}
    return replace(measured, **changed)


def _on(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.device != device and not has_float64(device):
        tensor = tensor.to(
            {torch.float64: torch.float32, torch.complex128: torch.complex64}.get(tensor.dtype, tensor.dtype)
        )
    return tensor.to(device)


@dataclass(frozen=True)
class Scan:
    """One slice or volume as a data set holds it.

    Attributes:
        acquired: every sample there is.
        output_shape: the centre crop of `acquired.shape` that is stored and scored, if not all of it.
        reference: the data set's own magnitude image of `output_shape`. Without one, a fully sampled scan is its own.
        noise: standard deviation of the real and the imaginary noise that sampling adds.
        readout_axis: the image axis along which Cartesian lines run. Masks undersample the other axes.
        name: the file's name, from which fastMRI's masks are seeded.
    """

    acquired: Measurement
    output_shape: tuple[int, ...] | None = None
    reference: Tensor | None = None
    noise: float = 0.0
    readout_axis: int = -2
    name: str = ""

    @property
    def position(self) -> dict[str, int]:
        """Its index on each axis of its file, such as `{"echo": 1, "slice": 4}`."""
        return dict(self.acquired.origin.position)

    @property
    def affine(self) -> np.ndarray | None:
        """The affine from its `(z, y, x, 1)` to millimetres in DICOM's patient coordinates, if the file says."""
        return self.acquired.origin.affine


@dataclass(frozen=True)
class Sampled:
    """An undersampled measurement, with the fully sampled reference that it is scored against or trained towards.

    Attributes:
        reference: the magnitude image of a full scan, cropped, or None if there is no full scan.
        coil_images: the full scan `(coil, *measured.shape)`.
    """

    measured: Measurement
    reference: Tensor | None = None
    coil_images: Tensor | None = None


@dataclass(frozen=True)
class Reconstruction:
    """A method's reconstruction: the complex image, and what comes with it. A series' grid is `(frame, y, x)`.

    Attributes:
        image: complex, on the measurement's grid.
        maps: the coil sensitivities that the method used or estimated. For a series, `(coil, 1, y, x)`.
        coil_images: `(coil, *shape)`, where they hold more than `maps * image` does.
        field: the coordinate network behind the image, which can be drawn at any resolution.
        details: plain values that the method chose for this scan, recorded with the result.
        spread: the standard deviation of the magnitude between the fits of an ensemble.
        likely_error: the expected error of the magnitude.
        frame_details: of a series, the values that it chose for each frame.
        g_factor: the noise amplification. The pipeline sets it, and no method does.
    """

    image: Tensor
    maps: Tensor | None = None
    coil_images: Tensor | None = None
    field: torch.nn.Module | None = None
    details: dict[str, float | str] = dataclasses.field(default_factory=dict)
    spread: Tensor | None = None
    likely_error: Tensor | None = None
    frame_details: Sequence[dict[str, float | str]] = ()
    g_factor: Tensor | None = None

    def frame(self, number: int) -> Reconstruction:
        """One frame of a series."""
        by_pixel = (self.spread, self.likely_error, self.g_factor)
        spread, likely_error, g_factor = (None if item is None else item[number] for item in by_pixel)
        return Reconstruction(
            self.image[number],
            maps=None if self.maps is None else self.maps[:, 0],
            coil_images=None if self.coil_images is None else self.coil_images[:, number],
            details=self.details | (self.frame_details[number] if self.frame_details else {}),
            spread=spread,
            likely_error=likely_error,
            g_factor=g_factor,
        )

    def of_coils(self) -> Tensor:
        """The coil images, `(coil, *shape)`."""
        if self.coil_images is not None:
            return self.coil_images
        return self.image[None] if self.maps is None else self.maps * self.image
