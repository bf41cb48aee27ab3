"""The multiresolution hash encoding (Müller et al., 2022) with a small MLP, in plain torch."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mrirecon.core.kinds import Count

_PRIMES = (1, 2654435761, 805459861)


@dataclass(frozen=True)
class HashGridSettings:
    """`network=hash_grid`. A level that fits into its table is dense, and has no collisions."""

    levels: Count = 8
    features: Count = 2
    log2_table_size: Count = 19
    coarsest: Count = 16
    finest: Count | None = None
    width: Count = 32
    layers: Count = 1

    def __call__(self, inputs: int, outputs: int, shape: tuple[int, ...]) -> nn.Module:
        return HashGrid(self, inputs, outputs, self.finest or max(shape))


class HashGrid(nn.Module):
    """A hash grid: each level's features are interpolated linearly within a point's cell, and decoded by an MLP."""

    resolutions: Tensor
    strides: Tensor
    sizes: Tensor
    starts: Tensor
    hashed: Tensor

    def __init__(self, settings: HashGridSettings, inputs: int, outputs: int, finest: int) -> None:
        super().__init__()
        coarsest, most = min(settings.coarsest, finest), 2**settings.log2_table_size
        growth = (finest / coarsest) ** (1 / max(settings.levels - 1, 1))
        resolutions = torch.tensor([round(finest / growth**level) for level in reversed(range(settings.levels))])
        corners = (resolutions + 1) ** inputs
        hashed, sizes = corners > most, corners.clamp_max(most)
        strides = torch.where(
            hashed[:, None], torch.tensor(_PRIMES[:inputs]), (resolutions[:, None] + 1) ** torch.arange(inputs)
        )
        for name, values in {"resolutions": resolutions, "strides": strides, "sizes": sizes, "hashed": hashed}.items():
            self.register_buffer(name, values, persistent=False)
        self.register_buffer("starts", sizes.cumsum(0) - sizes, persistent=False)
        self.any_hashed = bool(hashed.any())
        self.table = nn.Parameter(torch.empty(settings.features, int(sizes.sum())).uniform_(-1e-4, 1e-4))
        widths = [settings.levels * settings.features, *[settings.width] * settings.layers]
        hidden = (layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU()))
        self.decoder = nn.Sequential(*hidden, nn.Linear(widths[-1], outputs))

    def forward(self, points: Tensor) -> Tensor:
        rows, weights = self.starts.new_zeros(1, 1, 1), points.new_ones(1, 1, 1)  # (corner, level, point)
        resolutions = self.resolutions[:, None]
        for axis, along in enumerate(points.clamp(-1, 1).T):
            position = (along + 1) / 2 * resolutions
            cell = position.floor().minimum(resolutions - 1)
            terms = torch.stack([cell, cell + 1]).long()[:, None] * self.strides[:, axis, None]
            rows = (
                torch.where(self.hashed[:, None], rows ^ terms, rows + terms) if self.any_hashed else rows + terms
            ).flatten(0, 1)
            weights = (torch.stack([1 - (position - cell), position - cell])[:, None] * weights).flatten(0, 1)
        rows = (rows % self.sizes[:, None] if self.any_hashed else rows) + self.starts[:, None]
        # One feature at a time, as torch gathers and sums single numbers far quicker than short rows.
        features = [(column.gather(0, rows.flatten()).view_as(weights) * weights).sum(0) for column in self.table]
        return self.decoder(torch.cat(features).T)
