"""Tiled SIREN: a small sine network for each block of the image, so that capacity grows with it (as in KiloNeRF)."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mrirecon.networks.fields import Field
from mrirecon.physics.interpolation import grid_coordinates

_POINTS_AT_ONCE = 4096  # each brings its own tile's weights


@dataclass(frozen=True)
class TileDesign:
    """Tiles of `side` pixels along every axis, or along each, all with `depth` hidden layers.

    Attributes:
        frequency: the first layer's weights start within ± this, for coordinates from -1 to 1 over a tile. It may
            differ by axis.
        gain: the factor on the output layer, which sets its pace beside that of the sines.
    """

    shape: tuple[int, ...]
    width: int
    depth: int
    activation: str = "sine"
    side: int | tuple[int, ...] = 16
    frequency: float | tuple[float, ...] = 6.0
    gain: float = 0.07


class TiledField(Field):
    """Tiled networks, as one batch of matrices. Between two tiles, their outer values are interpolated."""

    design: TileDesign
    places: Tensor

    def __init__(self, design: TileDesign) -> None:
        super().__init__()
        self.design, axes = design, len(design.shape)
        self.sides = [design.side] * axes if isinstance(design.side, int) else list(design.side)
        self.counts = [math.ceil(size / side) for size, side in zip(design.shape, self.sides, strict=True)]
        sizes, tiles = [axes, *[design.width] * design.depth, 2], math.prod(self.counts)
        widest = float(torch.tensor(design.frequency).max())
        bounds = [widest, *[math.sqrt(6 / design.width)] * (design.depth - 1), 0]
        self.matrices = nn.ParameterList(
            torch.empty(tiles, *pair).uniform_(-bound, bound)
            for pair, bound in zip(itertools.pairwise(sizes), bounds, strict=True)
        )
        self.matrices[0].data *= torch.tensor(design.frequency).reshape(-1, 1) / widest
        self.biases = nn.ParameterList(
            torch.empty(tiles, 1, size).uniform_(-math.pi, math.pi) if bound else torch.zeros(tiles, 1, size)
            for size, bound in zip(sizes[1:], bounds, strict=True)
        )
        within = torch.cartesian_prod(*map(torch.arange, self.sides))
        self.register_buffer("places", self._local(within), persistent=False)

    def forward(self, points: Tensor) -> Tensor:
        sizes = points.new_tensor(self.design.shape)
        pixels = (points.reshape(-1, len(sizes)) * sizes / 2 + sizes // 2).to(self.places)
        sides, last = pixels.new_tensor(self.sides), pixels.new_tensor(self.counts).long() - 1
        strides = last.new_tensor([math.prod(self.counts[axis + 1 :]) for axis in range(len(sizes))])
        below = (pixels / sides).floor()
        beyond = (pixels - below * sides - (sides - 1)).clamp_min(0)  # past a tile's last pixel, towards the next tile
        values = pixels.new_zeros(len(pixels), 2)
        for corner in itertools.product((0, 1), repeat=len(sizes)):
            weights = torch.where(pixels.new_tensor(corner) > 0, beyond, 1 - beyond).prod(1)
            tiles = (below + pixels.new_tensor(corner)).long().clamp_min(0).minimum(last)
            for batch in weights.nonzero()[:, 0].split(_POINTS_AT_ONCE):
                local = self._local((pixels[batch] - tiles[batch] * sides).clamp_min(0).minimum(sides - 1))
                found = self._through(local[:, None], (tiles[batch] * strides).sum(1))[:, 0]
                values = values.index_add(0, batch, weights[batch, None] * found)
        return torch.view_as_complex(values).reshape(points.shape[:-1])

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        if shape is None or tuple(shape) == tuple(self.design.shape):
            return self.as_image(self._through(self.places, slice(None)))
        return self(grid_coordinates(shape))

    def in_tiles(self, image: Tensor) -> Tensor:
        """`(tile, pixel, 2)`. The tiles at the far edges repeat its last pixels."""
        parts, axes = torch.view_as_real(image), image.ndim
        for axis, (count, side) in enumerate(zip(self.counts, self.sides, strict=True)):
            places = torch.arange(count * side, device=image.device).clamp_max(image.shape[axis] - 1)
            parts = parts if len(places) == image.shape[axis] else parts.index_select(axis, places)
        blocks = parts.reshape(*itertools.chain(*zip(self.counts, self.sides, strict=True)), 2)
        return blocks.permute(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2), -1).reshape(math.prod(self.counts), -1, 2)

    def as_image(self, tiles: Tensor) -> Tensor:
        blocks, axes = torch.view_as_complex(tiles.contiguous()).reshape(*self.counts, *self.sides), len(self.sides)
        blocks = blocks.permute(*(axis + inner for axis in range(axes) for inner in (0, axes)))
        image = blocks.reshape([count * side for count, side in zip(self.counts, self.sides, strict=True)])
        return image[tuple(map(slice, self.design.shape))].contiguous()

    def _local(self, pixels: Tensor) -> Tensor:
        return (2 * pixels + 1) / pixels.new_tensor(self.sides) - 1

    def _through(self, values: Tensor, tiles: Tensor | slice) -> Tensor:
        *hidden, (matrix, bias) = zip(self.matrices, self.biases, strict=True)
        for weights, offsets in hidden:
            values = values @ weights[tiles] + offsets[tiles]
            values = values.sin() if self.design.activation == "sine" else values.relu()
        return self.design.gain * (values @ matrix[tiles] + bias[tiles])
