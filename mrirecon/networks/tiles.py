"""Tiled SIREN: a small sine network for each square of the image, so that capacity grows with it (as in KiloNeRF)."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.networks.fields import Field
from mrirecon.physics.interpolation import grid_coordinates

_POINTS_AT_ONCE = 4096  # each brings its own tile's weights


@dataclass(frozen=True)
class TileDesign:
    """Tiles of `side` pixels, each with `depth` hidden layers.

    Attributes:
        frequency: the first layer's weights start within ± this, for coordinates from -1 to 1 over a tile.
        gain: the factor on the output layer, which sets its pace beside that of the sines.
    """

    shape: tuple[int, ...]
    width: int
    depth: int
    activation: str = "sine"
    side: int = 16
    frequency: float = 6.0
    gain: float = 0.07


class TiledField(Field):
    """Tiled networks, as one batch of matrices. Between two tiles, their outer values are interpolated."""

    design: TileDesign
    places: Tensor

    def __init__(self, design: TileDesign) -> None:
        super().__init__()
        self.design, self.counts = design, [math.ceil(size / design.side) for size in design.shape]
        sizes, tiles = [2, *[design.width] * design.depth, 2], math.prod(self.counts)
        bounds = [design.frequency, *[math.sqrt(6 / design.width)] * (design.depth - 1), 0]
        self.matrices = nn.ParameterList(
            torch.empty(tiles, *pair).uniform_(-bound, bound)
            for pair, bound in zip(itertools.pairwise(sizes), bounds, strict=True)
        )
        self.biases = nn.ParameterList(
            torch.empty(tiles, 1, size).uniform_(-math.pi, math.pi) if bound else torch.zeros(tiles, 1, size)
            for size, bound in zip(sizes[1:], bounds, strict=True)
        )
        within = self._local(torch.arange(design.side))
        self.register_buffer("places", torch.cartesian_prod(within, within), persistent=False)

    def forward(self, points: Tensor) -> Tensor:
        sizes, side = points.new_tensor(self.design.shape), self.design.side
        pixels = (points.reshape(-1, 2) * sizes / 2 + sizes // 2).to(self.places)
        last, below = pixels.new_tensor(self.counts).long() - 1, (pixels / side).floor()
        beyond = (pixels - below * side - (side - 1)).clamp_min(
            0
        )  # past a tile's last pixel, towards the next one's first
        values = pixels.new_zeros(len(pixels), 2)
        for corner in itertools.product((0, 1), repeat=2):
            weights = torch.where(pixels.new_tensor(corner) > 0, beyond, 1 - beyond).prod(1)
            tiles = (below + pixels.new_tensor(corner)).long().clamp_min(0).minimum(last)
            for batch in weights.nonzero()[:, 0].split(_POINTS_AT_ONCE):
                local, index = (
                    self._local((pixels[batch] - tiles[batch] * side).clamp(0, side - 1)),
                    tiles[batch, 0] * self.counts[1] + tiles[batch, 1],
                )
                values = values.index_add(0, batch, weights[batch, None] * self._through(local[:, None], index)[:, 0])
        return torch.view_as_complex(values).reshape(points.shape[:-1])

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        if shape is None or tuple(shape) == tuple(self.design.shape):
            return self.as_image(self._through(self.places, slice(None)))
        return self(grid_coordinates(shape))

    def in_tiles(self, image: Tensor) -> Tensor:
        """`(tile, pixel, 2)`. The tiles at the far edges repeat its last row and column."""
        (rows, columns), side = self.counts, self.design.side
        margins = (0, columns * side - image.shape[1], 0, rows * side - image.shape[0])
        padded = functional.pad(torch.view_as_real(image).movedim(-1, 0), margins, mode="replicate")
        return padded.reshape(2, rows, side, columns, side).permute(1, 3, 2, 4, 0).reshape(rows * columns, -1, 2)

    def as_image(self, tiles: Tensor) -> Tensor:
        (rows, columns), side, (height, width) = self.counts, self.design.side, self.design.shape
        image = torch.view_as_complex(tiles.contiguous()).reshape(rows, columns, side, side).transpose(1, 2)
        return image.reshape(rows * side, -1)[:height, :width].contiguous()

    def _local(self, pixels: Tensor) -> Tensor:
        return (2 * pixels + 1) / self.design.side - 1

    def _through(self, values: Tensor, tiles: Tensor | slice) -> Tensor:
        *hidden, (matrix, bias) = zip(self.matrices, self.biases, strict=True)
        for weights, offsets in hidden:
            values = values @ weights[tiles] + offsets[tiles]
            values = values.sin() if self.design.activation == "sine" else values.relu()
        return self.design.gain * (values @ matrix[tiles] + bias[tiles])
