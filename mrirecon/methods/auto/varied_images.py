"""Data augmentation and synthetic images: endless small complex images, made from slices and random shapes.

Resolution, orientation, contrast, shading and phase all vary, so that a prior learns what MR images share and as
little as possible of one anatomy or scanner. Everything is drawn from torch's own generator.

The ranges and chances were chosen by trial, and are not measured distributions. The shipped prior was trained on them,
so they bound what it has seen; a change affects only priors that are trained afterwards.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from mrirecon.methods.auto.pinned import ESTIMATORS
from mrirecon.physics.fourier import fft, ifft, resize
from mrirecon.physics.noise import bright_level

Shape = tuple[int, int]

_OBJECT_LEVEL, _LEAST_FILLED = 0.15, 0.05
_OWN_PHASE_CHANCE = 0.8  # for a slice that is complex
_FILLED_CHANCE, _EVENED_CHANCE, _FINE_VESSEL_CHANCE, _STEEP_CHANCE = 0.3, 0.35, 0.3, 0.3
_MADE_UP_CHANCE = 0.15  # of random shapes in place of anatomy
_FLAT_CHANCE = 0.45  # that those shapes are flat, as in a phantom
_NEW_CONTRAST_CHANCE, _GRAIN_CHANCE, _LESION_CHANCE = 0.4, 0.3, 0.35  # for anatomy
_SWIRL_CHANCE, _VESSEL_CHANCE, _FAT_CHANCE = 0.6, 0.3, 0.45  # for a phase that is more than smooth


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def whole(low: int, high: int) -> int:
    """A random integer from `low` to `high`, both included."""
    return int(torch.randint(low, high + 1, ()))


def random_field(shape: Sequence[int], spacing: float, count: int = 1) -> Tensor:
    """A random field `(count, y, x)`, of about unit variance and smooth over `spacing` pixels."""
    coarse = torch.randn(1, count, *(round(side / spacing) + 2 for side in shape))
    return functional.interpolate(coarse, tuple(shape), mode="bicubic", align_corners=True)[0]


def varied_image(plane: Tensor, shape: Shape) -> Tensor | None:
    """A complex image whose brightness is near 1, from a slice. None if the slice is nearly empty."""
    plane = plane / max(bright_level(plane[::2, ::2].abs(), ESTIMATORS), 1e-30)
    if (plane[::4, ::4].abs() > _OBJECT_LEVEL).float().mean() < _LEAST_FILLED:
        return None
    measured = bool(plane.imag.abs().max() > 0.01) and chance(_OWN_PHASE_CHANCE)
    made_up = not measured and chance(_MADE_UP_CHANCE)
    flat = made_up and chance(_FLAT_CHANCE)
    # A scan cuts k-space off, which leaves sharp, ringing edges. Stored images are often smoother than that.
    least = min(max(0.3, max(shape) / 2.5 / max(plane.shape)), 0.8)
    zoom = 1.0 if chance(0.55 if flat or measured else 0.25) else uniform(least, 0.8)
    fine, kind = (round(shape[0] / zoom), round(shape[1] / zoom)), uniform(0, 0.35 if flat else 1)
    if measured:
        image = _view(plane, fine, turned=zoom < 1)
    else:
        magnitude = _shapes(plane.abs(), fine, zoom, flat) if made_up else _anatomy(plane.abs(), fine, zoom)
        if chance(0.3 if flat else 0.6):
            magnitude = magnitude * torch.exp(uniform(0, 0.6) * random_field(fine, uniform(30, 90) / zoom)[0])
        if kind < 0.25:
            image = torch.polar(magnitude, (kind > 0.1) * uniform(0, 1.2) * random_field(fine, 80 / zoom)[0])
        else:
            image = with_phase(magnitude, zoom)
    image = ifft(resize(fft(image), shape) * (_uneven_echo(shape) if kind > 0.7 else 1)) * zoom
    return image * (log_uniform(0.6, 1.9) / max(bright_level(image.abs(), ESTIMATORS), 0.5))


def _anatomy(plane: Tensor, shape: Shape, zoom: float) -> Tensor:
    if chance(_EVENED_CHANCE):  # the rim under a surface coil is far brighter than the depth
        coarse = functional.adaptive_avg_pool2d(plane[None, None], 8)
        plane = plane / (functional.interpolate(coarse, plane.shape, mode="bicubic")[0, 0].clamp_min(0) + 0.1)
        plane = plane / bright_level(plane[::2, ::2], ESTIMATORS)
    image = _view(plane, shape, turned=zoom < 1)
    if zoom < 1 and chance(0.7):  # a magnitude's noise floor is no part of the object
        image = (image.square() - uniform(0.01, 0.06) ** 2).clamp_min(0).sqrt()
    if chance(_NEW_CONTRAST_CHANCE):
        image = new_contrast(image)
    if chance(_GRAIN_CHANCE):
        grain = random_field(shape, log_uniform(1, 4) / zoom)[0]
        image = image * torch.exp(log_uniform(0.01, 0.1) * grain)
    if chance(_LESION_CHANCE):  # lesions, which must survive
        for _ in range(whole(1, 8)):
            inside = outline(shape, log_uniform(1, 7) / zoom)
            image = image * (1 + inside * uniform(-0.7, 0.8))
    if chance(_FINE_VESSEL_CHANCE):
        image = torch.lerp(image, torch.tensor(uniform(0, 1.3)), _vessels(shape, zoom))
    return image


def _vessels(shape: Shape, zoom: float) -> Tensor:
    """From 0 to 1: short, winding lines about a pixel wide, along which a smooth field is zero."""
    field = random_field(shape, log_uniform(6, 25) / zoom)[0]
    distance = field.abs() / torch.hypot(*torch.gradient(field)).clamp_min(1e-6)
    pieces = (4 * (random_field(shape, log_uniform(3, 12) / zoom)[0] - uniform(0.3, 1.5))).sigmoid()
    return torch.exp(-((distance * zoom / log_uniform(0.4, 1.3)) ** 2)) * pieces * uniform(0.2, 0.9)


def _view(plane: Tensor, shape: Shape, turned: bool) -> Tensor:
    """A window onto the object in a slice."""
    places = (plane[::4, ::4].abs() > _OBJECT_LEVEL).nonzero()
    middle = torch.tensor(plane.shape) / 2
    centre = torch.lerp(4.0 * places[whole(0, len(places) - 1)], middle, uniform(0, 0.6)).round()
    angle = uniform(0, 2 * math.pi) if turned else whole(0, 3) * math.pi / 2
    stretch = torch.tensor([log_uniform(0.8, 1.25) if turned else 1.0, (-1) ** whole(0, 1)])
    points = rotated(pixel_offsets(shape) * stretch, angle) + centre
    grid = ((points + 0.5) / middle - 1).flip(-1)
    parts = torch.view_as_real(plane).movedim(-1, 0) if plane.is_complex() else plane[None]
    parts = functional.grid_sample(
        parts[None],
        grid[None],
        mode="bicubic",
        padding_mode="reflection" if chance(_FILLED_CHANCE) else "zeros",
        align_corners=False,
    )[0]
    return torch.complex(*parts) if plane.is_complex() else parts[0].clamp_min(0)


def _shapes(plane: Tensor, shape: Shape, zoom: float, flat: bool) -> Tensor:
    """Overlapping shapes of every size: flat as in a phantom, or filled with pieces of anatomy."""
    soft = chance(0.4)
    fills = [torch.ones(shape)] if flat else [_view(plane, shape, True) + uniform(0, 0.5) for _ in range(2)]
    fills += [] if flat else [torch.exp(0.15 * random_field(shape, log_uniform(1.5, 20) / zoom)[0])]
    image = torch.zeros(shape)
    radii = sorted((log_uniform(1, 45) for _ in range(whole(8, 40))), reverse=True)
    for radius in [uniform(40, 70), *radii]:
        value = 0.0 if chance(0.12) and radius < 40 else uniform(0.1, 1)
        inside = outline(shape, radius / zoom, soft)
        weight = inside * (1.0 if chance(0.7) else uniform(0.1, 0.5))
        image = torch.lerp(image, value * fills[whole(0, len(fills) - 1)], weight)
    return image


def pixel_offsets(shape: Sequence[int]) -> Tensor:
    return torch.stack(torch.meshgrid(*(torch.arange(float(side)) - side // 2 for side in shape), indexing="ij"), -1)


def rotated(points: Tensor, angle: float) -> Tensor:
    return points @ torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def outline(shape: Shape, radius: float, soft: bool = True) -> Tensor:
    """1 inside a random ellipse, box or ring, and 0 outside."""
    rows, columns = (torch.arange(side) - uniform(0, side) for side in shape)
    angle, narrow = uniform(0, math.pi), log_uniform(0.08, 1) if radius > 8 and chance(0.3) else uniform(0.6, 1)
    along = rows[:, None] * math.cos(angle) + columns * math.sin(angle)
    across = (columns * math.cos(angle) - rows[:, None] * math.sin(angle)) / narrow
    depth = (radius - (torch.maximum(along.abs(), across.abs()) if chance(0.25) else along.hypot(across))) * narrow
    if radius > 8 and chance(0.2):
        depth = torch.minimum(depth, uniform(1, 6) - depth)
    return (depth + 0.5).clamp(0, 1) if soft else (depth > 0).float()


def new_contrast(image: Tensor) -> Tensor:
    """The grey levels along a random curve that keeps air dark."""
    if chance(0.5):
        return image ** log_uniform(0.65, 1.6)
    levels = torch.cat([torch.zeros(1), 0.15 + torch.rand(5)])
    position = (image * 3.5).clamp(0, len(levels) - 1.001)
    below = position.long()
    return torch.lerp(levels[below], levels[below + 1], position - below)


def with_phase(magnitude: Tensor, zoom: float) -> Tensor:
    """Real scans are far from real images: cavities swirl the phase, vessels turn it, and fat has its own."""
    shape = (magnitude.shape[0], magnitude.shape[1])

    def field(least: float, most: float) -> Tensor:
        return random_field(shape, log_uniform(least, most) / zoom)[0]

    phase = uniform(0, 1.2) * field(40, 150)
    tissue = (magnitude > 0.2).float()[None]
    side = 2 * round(uniform(3, 9) / zoom) + 1
    nearby = functional.avg_pool2d(tissue, (side, 1), 1, (side // 2, 0), count_include_pad=False)
    rim = (
        12 * (0.8 - functional.avg_pool2d(nearby, (1, side), 1, (0, side // 2), count_include_pad=False)[0])
    ).sigmoid()
    bright = ((magnitude - uniform(0.3, 1)) * uniform(3, 15)).sigmoid()
    if chance(_SWIRL_CHANCE):
        phase += log_uniform(0.1, 1.5) * (rim if chance(0.5) else (2 * field(20, 50) - 1).sigmoid()) * field(1.5, 14)
    if chance(0.3):
        phase += log_uniform(0.02, 0.2) * field(1, 4)
    if chance(0.35):
        phase += log_uniform(0.1, 1.5) * bright * field(20, 60)
    if chance(_STEEP_CHANCE):  # the field falls off towards the magnet's edge, and at air
        points = rotated(pixel_offsets(shape) * zoom, uniform(0, 2 * math.pi))
        reach, length = points[..., 0] + uniform(0, 0.03) * points[..., 1] ** 2 - uniform(-10, 30), uniform(5, 25)
        phase += uniform(-1, 1) * log_uniform(0.3, 1.5) * length * functional.softplus(reach.clamp(max=60) / length)
    for _ in range(whole(2, 10) * chance(_VESSEL_CHANCE)):
        phase += uniform(-2, 2) * outline(shape, log_uniform(0.8, 5) / zoom)
    image = torch.polar(magnitude, phase)
    if chance(_FAT_CHANCE):
        fat = image * (rim if chance(0.4) else bright if chance(0.7) else bright * (6 * field(8, 30)).sigmoid())
        turn = torch.exp(1j * (uniform(-1, 1) * log_uniform(0.5, math.pi) + uniform(0, 0.6) * field(10, 40)))
        image = image - fat + turn * fat.roll(round(uniform(-2, 2) / zoom), whole(0, 1))
    return image


def _uneven_echo(shape: Shape) -> Tensor:
    """The signal decays and its phase drifts while k-space is crossed."""
    position = pixel_offsets(shape)[..., (axis := whole(0, 1))] * 2 / shape[axis]
    return torch.exp(uniform(-0.5, 0.5) * position + 1j * uniform(-0.5, 0.5) * position**2)
