"""k-space simulation from images: smooth phase, receive coils, and the noise level that sampling will add."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Count, Slices, Weight
from mrirecon.core.scan import Measurement, Scan
from mrirecon.core.seeding import generator
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.layout import SERIES_AXES, resampled
from mrirecon.data.source import Source, select_slices
from mrirecon.physics.fourier import fft, ifft, last_axes, resize, root_sum_of_squares
from mrirecon.physics.interpolation import along_axes, axis_coordinates, grid_coordinates

# Chosen by trial, and not taken from any scanner. A change alters every scan that has simulated phase or coils.
_PHASE_ORDERS = 4  # cosines along each axis
_PHASE_GAIN = 2  # brings the spread of their sum to about a radian
_MOST_PHASE_STRENGTH = 1.5  # in training, where it is drawn for each example
_RING_RADIUS, _RING_OFFSET = 1.5, 0.6  # where the loops lie, across and along z, in half fields of view
_LOOP_RADIUS = 0.5  # in the same unit; it keeps the sensitivity finite at the loop


@dataclass(frozen=True)
class Simulation:
    """The simulation settings that `demo`, `phantom` and `images` share."""

    slices: Slices = None
    phase: bool = False
    coils: Count = 1
    noise: Weight = 0.0
    image_size: Count | list[Count] | None = None
    volume: bool = False

    def sources(self, stacks: Sequence[ImageStack]) -> list[Source]:
        sizes = self.image_size
        if isinstance(sizes, list) and len(sizes) != 2 + self.volume:
            wanted = "[z,y,x], as dataset.volume is true" if self.volume else "[y,x], or set dataset.volume=true"
            raise ConfigError(f"dataset.image_size={sizes} must be one number or {wanted}.")
        return [SimulatedSource(stack, self) for stack in stacks]


class SimulatedSource(Source):
    """A simulated source: each slice as a fully sampled scan, or with `volume` the chosen slices as one 3D scan."""

    def __init__(self, stack: ImageStack, settings: Simulation) -> None:
        self.stack, self.settings = stack, settings
        self._planes = select_slices(settings.slices, stack.info)
        middle = stack.read(stack.info.count // 2)
        self._peak = float(middle.abs().max())
        original = (len(self._planes), *middle.shape) if settings.volume else tuple(middle.shape)
        self._shape = _resized_shape(original, settings.image_size)
        voxel = stack.info.voxel_size
        if voxel is not None:
            ratios = [1.0, *(old / new for old, new in zip(original, self._shape, strict=True))][-3:]
            voxel = (voxel[0] * ratios[0], voxel[1] * ratios[1], voxel[2] * ratios[2])
        count = 1 if settings.volume else stack.info.count
        layout = stack.info.full_layout.as_volume(self._planes) if settings.volume else stack.info.full_layout
        if layout.affines is not None:
            layout = replace(layout, affines=resampled(layout.affines, original, self._shape))
        self.info = replace(stack.info, count=count, voxel_size=voxel, simulated=True, layout=layout)

    def chosen(self, slices: Slices) -> list[int]:
        return [0] if self.settings.volume else super().chosen(slices)

    def coils(self, index: int) -> int:
        return self.settings.coils

    def read(self, index: int) -> Scan:
        return self.read_varied(index, None)

    def read_varied(self, index: int, seed: int | None) -> Scan:
        settings = self.settings
        image = torch.stack(list(map(self.stack.read, self._planes))) if settings.volume else self.stack.read(index)
        image = _resample(image, self._shape)
        random = generator("simulation", self.info.name, self._first_frame(index), seed)
        if settings.phase:
            strength = 1.0 if seed is None else _MOST_PHASE_STRENGTH * float(torch.rand((), generator=random))
            image = image * torch.exp(1j * smooth_phase(self._shape, random, strength))
        coil_images = image[None] if settings.coils == 1 else coil_maps(settings.coils, self._shape, random) * image
        kspace = fft(coil_images.to(torch.complex64), last_axes(image.ndim))
        full = Measurement(kspace, self._shape, mask=torch.ones(self._shape, dtype=torch.bool))
        return Scan(full, noise=settings.noise * self._peak, name=self.info.name)

    def _first_frame(self, index: int) -> int:
        """The frames and echoes of a slice have its coils and phase."""
        layout = self.info.full_layout
        others = layout.places[:, [axis not in SERIES_AXES for axis in layout.axes]]
        return int((others == others[index]).all(1).argmax())


def smooth_phase(shape: tuple[int, ...], random: torch.Generator, strength: float = 1.0) -> Tensor:
    """A smooth background phase: a random constant, plus the lowest cosines with a spread of about `strength` rad."""
    orders = torch.arange(_PHASE_ORDERS)
    waves = [torch.cos(math.pi / 2 * (axis_coordinates(size)[:, None] + 1) * orders) / (1 + orders) for size in shape]
    field = along_axes(torch.randn([len(orders)] * len(shape), generator=random), waves)
    return _PHASE_GAIN * strength * field + 2 * math.pi * torch.rand((), generator=random)


def coil_maps(count: int, shape: tuple[int, ...], random: torch.Generator) -> Tensor:
    """Simulated coil sensitivity maps: loops around the field of view, in two rings in 3D, of unit norm.

    A loop's sensitivity falls with the square of the distance, and its phase turns with the direction to it.
    """
    points = grid_coordinates(shape).float()
    turn, *offsets = 2 * math.pi * torch.rand(count + 1, generator=random)
    maps = []
    for index, offset in enumerate(offsets):
        angle = turn + 2 * math.pi * index / count
        place = torch.tensor([_RING_OFFSET * (-1) ** index, _RING_RADIUS * angle.cos(), _RING_RADIUS * angle.sin()])
        towards = points - place[-len(shape) :]
        phase = torch.atan2(towards[..., -1], towards[..., -2]) + offset
        maps.append(torch.polar(1 / (_LOOP_RADIUS**2 + towards.square().sum(-1)), phase))
    stacked = torch.stack(maps)
    return stacked / root_sum_of_squares(stacked)


def _resized_shape(shape: tuple[int, ...], size: int | list[int] | None) -> tuple[int, ...]:
    if isinstance(size, int):
        return tuple(max(round(side * size / max(shape)), 1) for side in shape)
    return shape if size is None else tuple(size)


def _resample(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """What a scan of another resolution would show: k-space is cropped or padded, and the brightness is kept."""
    if image.shape == shape:
        return image
    axes = last_axes(image.ndim)
    resampled = ifft(resize(fft(image, axes), shape), axes) * math.sqrt(math.prod(shape) / image.numel())
    return resampled if image.is_complex() else resampled.abs()
