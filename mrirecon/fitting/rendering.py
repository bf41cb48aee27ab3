"""Rendering a field for the radial NeRF loss: by line integrals along rays, or on the pixel grid."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.scan import Measurement
from mrirecon.core.seeding import draws_on
from mrirecon.networks.fields import Field, PointField
from mrirecon.physics.fourier import fft, ifft, root_sum_of_squares

# Chosen by trial.
_MOST_UNEVEN = 0.01  # of the samples, such as those that stand in for a spike
_MOST_DEVIATION = 1e-2  # of a sample from its place on an even spoke, in cycles per field of view
_OBJECT_LEVEL, _BRIGHT_QUANTILE = 0.15, 0.99  # a block is object above this share of that quantile of the blocks


class RayRenderer:
    """Ray rendering by the Fourier slice theorem: a spoke's inverse FFT is a projection, a line integral a ray.

    Projections are scaled so that their squared error equals that of the spokes. `weights` are density weights.
    """

    def __init__(self, measured: Measurement, weights: Tensor | None = None) -> None:
        assert measured.trajectory is not None
        shape, samples = measured.shape, measured.trajectory.shape[1]
        steps = (measured.trajectory[:, -1] - measured.trajectory[:, 0]) / (samples - 1)
        straight = steps[:, None] * (torch.arange(samples, device=measured.device) - samples // 2)[:, None]
        offsets = measured.trajectory - straight
        middles = offsets.median(1).values  # as gradient delays leave them
        uneven = (offsets - middles[:, None]).abs().amax(-1).gt(_MOST_DEVIATION).float().mean() > _MOST_UNEVEN
        if measured.coils > 1 or len(shape) != 2 or uneven or measured.field_map is not None:
            raise ReconstructionError(
                "method.renderer=rays needs one coil and evenly sampled 2D spokes, and takes no field map. Use "
                "method.renderer=fourier."
            )
        self._middles = middles / middles.new_tensor(shape) if middles.abs().max() > _MOST_DEVIATION else None
        self._half = steps.new_tensor(shape) / 2
        per_pixel = steps / (2 * self._half)  # cycles per pixel from one sample to the next
        self._directions = nn.functional.normalize(per_pixel, dim=-1)
        self._spacing = 1 / (samples * per_pixel.norm(dim=-1))  # pixels from one ray to the next
        self._length = math.ceil(math.hypot(*shape))
        self._scale = self._spacing * math.sqrt(samples / math.prod(shape))
        self._weights = weights
        self.projections = ifft(measured.kspace[0], axes=(-1,))

    def shuffled(self) -> Tensor:
        """All spokes in a random order."""
        device = self.projections.device
        return torch.randperm(len(self.projections), device=draws_on(device)).to(device)

    def batch_count(self, rays: int) -> int:
        return math.ceil(len(self.projections) / self.spokes_in(rays))

    def spokes_in(self, rays: int) -> int:
        return max(round(rays / self.projections.shape[1]), 1)

    def loss(self, field: Field, spokes: Tensor, data_term: Callable[[Tensor, Tensor], Tensor] | None = None) -> Tensor:
        """An estimate of ½Σ|P - C[field]|² from the rays of these spokes, or of a `data_term` of their samples."""
        count, samples = self.projections.shape
        within = torch.arange(samples, device=spokes.device)
        # A spoke's activations fill gigabytes, so each is computed again for its gradient.
        rendered = [checkpoint(self.render, field, spoke * samples + within, use_reentrant=False) for spoke in spokes]
        pair = fft(torch.stack([torch.stack(rendered), self.projections[spokes]]), axes=(-1,))
        predicted, measured = (pair if self._weights is None else pair * self._weights[spokes].sqrt()).flatten(1)[
            :, None
        ]
        error = (
            data_term(predicted, measured) if data_term else torch.view_as_real(predicted - measured).square().sum() / 2
        )
        return error * count / len(spokes)

    def render(self, field: Field, rays: Tensor, jitter: bool = True) -> Tensor:
        """The field's integrals along `rays`, indices into the flattened `projections`, at one sample a pixel."""
        samples = self.projections.shape[1]
        spoke, offset = rays // samples, rays % samples - samples // 2
        across = self._directions[spoke]
        along = torch.stack([across[:, 1], -across[:, 0]], -1)
        distances = torch.arange(self._length, device=draws_on(rays.device)).expand(len(rays), -1) - self._length // 2
        if jitter:
            distances = distances + torch.rand(distances.shape, device=distances.device) - 0.5
        feet = across * (offset * self._spacing[spoke])[:, None]
        pixels = feet[:, None] + distances.to(along)[..., None] * along[:, None]
        inside = ((pixels + self._half.floor() + 0.5 - self._half).abs() <= self._half).all(-1)
        weights = inside
        if self._middles is not None:
            weights = inside * torch.exp(-2j * math.pi * (pixels * self._middles[spoke, None]).sum(-1))
        if not rays.is_cpu:  # to pick out the points inside, the program would have to wait for the device
            return (field(pixels / self._half) * weights).sum(1) * self._scale[spoke]
        values = torch.view_as_real(field(pixels[inside] / self._half) * weights[inside])
        sums = values.new_zeros(len(rays), 2).index_add(0, inside.nonzero()[:, 0], values)
        return torch.view_as_complex(sums) * self._scale[spoke]


class PixelGroups:
    """Pixels that share one call of a network. `keys` is equal for the pixels of a group, and has the image's shape."""

    def __init__(self, keys: Tensor) -> None:
        self.shape = tuple(keys.shape)
        _, self._group, self.sizes = keys.flatten().unique(return_inverse=True, return_counts=True)
        self._members, self._starts = self._group.argsort(stable=True), self.sizes.cumsum(0) - self.sizes

    @classmethod
    def single(cls, shape: tuple[int, ...], device: torch.device) -> PixelGroups:
        """Groups of one pixel each."""
        return cls(torch.arange(math.prod(shape), device=device).reshape(shape))

    @classmethod
    def coarse_to_fine(cls, coil_images: Tensor, block: int) -> PixelGroups:
        """NeRF's coarse-to-fine sampling: every pixel of the object, and elsewhere one in each block of this side.

        `coil_images` are a rough image that shows where the object is.
        """
        magnitude = root_sum_of_squares(coil_images)
        pool = nn.functional.avg_pool2d if magnitude.ndim == 2 else nn.functional.avg_pool3d
        coarse = pool(magnitude[None], block, ceil_mode=True)[0]
        bright = coarse > _OBJECT_LEVEL * coarse.flatten().quantile(_BRIGHT_QUANTILE)
        occupied = torch.ones_like(bright)
        for axis in range(bright.ndim):  # whatever lies between bright blocks is object too
            occupied &= (bright.cumsum(axis) > 0) & (bright.flip(axis).cumsum(axis).flip(axis) > 0)
        occupied = pool(nn.functional.pad(occupied[None].float(), (1, 1) * bright.ndim), 3, stride=1)[0] > 0
        blocks = torch.arange(occupied.numel(), device=occupied.device).reshape(occupied.shape)
        for axis, size in enumerate(magnitude.shape):
            blocks = blocks.repeat_interleave(block, axis).narrow(axis, 0, size)
        pixels = torch.arange(blocks.numel(), device=blocks.device).reshape(blocks.shape)
        return cls(torch.where(occupied.flatten()[blocks], pixels + occupied.numel(), blocks))

    def pick(self) -> Tensor:
        """The flat index of a random pixel of each group."""
        shares = torch.rand(len(self.sizes), device=draws_on(self.sizes.device)).to(self.sizes.device)
        return self._members[self._starts + (shares * self.sizes).long()]

    def spread(self, values: Tensor) -> Tensor:
        """Each group's value at its pixels: `(group, channel)` to `(pixel, channel)`."""
        return values.index_select(0, self._group)

    def mean(self, values: Tensor) -> Tensor:
        """The mean of each group: `(pixel, channel)` to `(group, channel)`."""
        sums = values.new_zeros(len(self.sizes), values.shape[1]).index_add_(0, self._group, values)
        return sums / self.sizes[:, None]

    def draw(self, field: PointField) -> Tensor:
        values = field.decode(field.encoded_grid(self.shape)[self.pick()])
        return torch.view_as_complex(self.spread(torch.view_as_real(values[:, 0]))).reshape(self.shape)
