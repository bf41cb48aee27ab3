"""Implicit neural representations (INRs): networks from a position, in [-1, 1] on each axis, to a complex value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor, nn

from mrirecon.core.devices import upload
from mrirecon.core.precision import has_float64, mixed_precision
from mrirecon.networks.encodings import Encoding, GaussianEncoding, PositionalEncoding
from mrirecon.physics.interpolation import along_axes, axis_coordinates, grid_coordinates

_CPU_CHUNK = 4096  # rows whose activations stay in the cache


@dataclass(frozen=True)
class MlpDesign:
    """An MLP over encoded coordinates.

    Attributes:
        shape: the grid that the field is fitted on.
        depth: hidden layers. With `skip`, the encoded input joins again after that many of them.
        features: bands of the positional encoding, or outputs of the Gaussian one.
        scale: the spread of the Gaussian frequencies, or where positional bands are damped, in cycles per field of
            view. Without an encoding, a factor on the first sine layer's initial weights.
        coordinate_gain: beside a positional encoding, the factor on the plain coordinates, in image sizes.
        band_gain: the factor on its bands.
        frequency: SIREN's w0, the factor inside every sine.
        separate: one network for the real part and one for the imaginary, in place of one with two outputs.
        copies: of the network, each from its own start. The field is their mean.
        columns: the first axis is no input; the network returns all its values at once.
    """

    shape: tuple[int, ...]
    width: int
    depth: int
    activation: Literal["sine", "relu"] = "sine"
    encoding: Literal["none", "positional", "gaussian"] = "none"
    features: int = 0
    scale: float = 1.0
    frequency: float = 1.0
    skip: int | None = None
    separate: bool = False
    columns: bool = False
    mixed_precision: bool = True
    coordinate_gain: float = 0.5
    band_gain: float = 1.5
    copies: int = 1


@dataclass(frozen=True)
class GridDesign:
    """Learned feature grids, from `shape` down by halves, read by linear interpolation and decoded by a small MLP."""

    shape: tuple[int, ...]
    levels: int = 4
    features: int = 2
    width: int = 16


@dataclass(frozen=True)
class ModuleDesign:
    """The grid of a network that is given as a module. `columns` is as for an MLP."""

    shape: tuple[int, ...]
    columns: bool = False


class Field(nn.Module):
    """A neural field: `forward` maps points `(..., axis)` to complex values `(...)`; `draw` samples a pixel grid."""

    design: Any

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def learned(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def forget(self) -> None:
        """Drop what was kept to draw the same grid again."""

    def for_keeping(self) -> Field:
        """The field on the CPU, with nothing left on its device."""
        for module in self.modules():
            if isinstance(module, Field):
                module.forget()
        self.zero_grad()
        return self.cpu()


class Mlp(nn.Module):
    """A multilayer perceptron. Sine layers are initialised as SIREN's are (Sitzmann et al., 2020)."""

    def __init__(self, design: MlpDesign, inputs: int, outputs: int) -> None:
        super().__init__()
        self.design = design
        sizes = [inputs] + [design.width + inputs * (index == design.skip) for index in range(1, design.depth)]
        self.hidden = nn.ModuleList(nn.Linear(size, design.width) for size in sizes)
        self.output = nn.Linear(design.width, outputs)
        if design.activation == "sine":
            for layer in self.modules():
                if isinstance(layer, nn.Linear):
                    plain_input = layer is self.hidden[0] and design.encoding == "none"
                    bound = (
                        design.scale / inputs if plain_input else math.sqrt(6 / layer.in_features) / design.frequency
                    )
                    nn.init.uniform_(layer.weight, -bound, bound)

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs
        for index, layer in enumerate(self.hidden):
            if index == self.design.skip:
                values = torch.cat([values, inputs.to(values)], -1)
            # bfloat16 cannot tell neighbouring pixels' plain coordinates apart.
            with mixed_precision(inputs.device, self.design.mixed_precision and values.shape[-1] > 3):
                values = self._activate(layer, values)
        with mixed_precision(inputs.device, self.design.mixed_precision):
            return self.output(values).float()

    def _activate(self, layer: nn.Module, values: Tensor) -> Tensor:
        if self.design.activation == "relu":
            return layer(values).relu_()
        assert isinstance(layer, nn.Linear)
        factor = self.design.frequency
        return nn.functional.linear(values, factor * layer.weight, factor * layer.bias).sin()


class PointField(Field):
    """A field that is one network of a point's encoded coordinates."""

    design: MlpDesign | ModuleDesign
    _drawn: tuple[tuple[int, ...], Tensor] | None = None

    def encode(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def parts(self, inputs: Tensor) -> Tensor:
        """The network: `(point, feature)` to `(point, 2 · output)`, the real parts and then the imaginary ones."""
        raise NotImplementedError

    def decode(self, inputs: Tensor) -> Tensor:
        """The same as complex `(point, output)`."""
        chunks = inputs.split(_CPU_CHUNK) if inputs.is_cpu else [inputs]
        return torch.complex(*torch.cat(list(map(self.parts, chunks))).chunk(2, -1))

    def forget(self) -> None:
        self._drawn = None

    def forward(self, points: Tensor) -> Tensor:
        return self.decode(self.encode(points).flatten(0, -2))[:, 0].reshape(points.shape[:-1])

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        shape = shape or self.design.shape
        return self.decode(self.encoded_grid(shape[self.design.columns :])).T.reshape(shape)

    def encoded_grid(self, shape: tuple[int, ...]) -> Tensor:
        """The inputs `(pixel, feature)` of a grid, kept from call to call."""
        if self._drawn is None or self._drawn[0] != shape or self._drawn[1].device != self.device:
            self._drawn = shape, self.encode(grid_coordinates(shape).flatten(0, -2))
        return self._drawn[1]


class ModuleField(PointField):
    """A field of any torch module that maps coordinates `(point, inputs)` to `(point, outputs)`."""

    design: ModuleDesign

    def __init__(self, design: ModuleDesign, module: nn.Module) -> None:
        super().__init__()
        self.design, self.module = design, module

    def encode(self, points: Tensor) -> Tensor:
        return points.float().to(self.device)

    def parts(self, inputs: Tensor) -> Tensor:
        return self.module(inputs).float()


class MlpField(PointField):
    design: MlpDesign
    gains: Tensor

    def __init__(self, design: MlpDesign) -> None:
        super().__init__()
        self.design = design
        dimensions = len(design.shape) - design.columns
        self.encoding = Encoding(dimensions)
        gains = torch.ones(())
        if design.encoding == "gaussian":
            self.encoding = GaussianEncoding(dimensions, design.features, design.scale)
        elif design.encoding == "positional":
            self.encoding = PositionalEncoding(dimensions, design.features)
            # A gain scales a band's initial weights and learning rate. Bands that alias on the grid get none.
            cycles = self.encoding.cycles()
            # The bands run along the axes. Only a large gain on the plain coordinates gives waves in all directions.
            size = max(design.shape)
            bands = design.band_gain * (design.scale / cycles).clamp_max(1) * (cycles < size / 2)
            gains = torch.where(cycles == 0, design.coordinate_gain * size, bands)
        self.register_buffer("gains", gains)
        outputs = design.shape[0] if design.columns else 1
        parts = [outputs, outputs] if design.separate else [2 * outputs] * design.copies
        self.networks = nn.ModuleList(Mlp(design, self.encoding.width, count) for count in parts)
        linear = [[layer for layer in network.modules() if isinstance(layer, nn.Linear)] for network in self.networks]
        self.layers = list(zip(*linear, strict=True))  # from the first to the output: that layer of each network

    def encode(self, points: Tensor) -> Tensor:
        """Encode points, in float64, since in float32 the twentieth positional band is 11 % off."""
        exact = points.to(self.device if has_float64(self.device) else "cpu").double()
        return self.encoding(exact).float().to(self.device) * self.gains

    def parts(self, inputs: Tensor) -> Tensor:
        outputs = [network(inputs) for network in self.networks]
        return torch.cat(outputs, -1) if self.design.separate else torch.stack(outputs).mean(0)

    def start_at_zero(self) -> None:
        """Zero the output layer, so that the fit has no random image to unlearn."""
        for layer in self.layers[-1]:
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    def start_as_he(self) -> None:
        """He initialisation (2015) of ReLU layers. torch's own start shrinks the signal by 2.4 in every layer."""
        if self.design.activation == "relu":
            for layer in chain(*self.layers[:-1]):
                nn.init.kaiming_uniform_(layer.weight, nonlinearity="relu")


def sample_grid(grid: Tensor, points: Tensor) -> Tensor:
    """Linear interpolation of `(feature, *shape)` at points `(..., axis)`, as `(feature, point)`."""
    flat = points.reshape(-1, points.shape[-1]).to(grid)
    sizes = upload(torch.tensor(grid.shape[1:], dtype=flat.dtype), flat.device)
    unit = (flat * sizes / 2 + sizes // 2) / (sizes - 1) * 2 - 1
    where = unit.flip(-1).reshape(1, *[1] * (len(sizes) - 1), *flat.shape)
    return nn.functional.grid_sample(grid[None], where.clamp(-1, 1), align_corners=True)[0].flatten(1)


class GridField(Field):
    """A dense multi-resolution encoding (Müller et al., 2022). The MLP has one ReLU layer and a linear shortcut."""

    design: GridDesign
    gains: Tensor

    def __init__(self, design: GridDesign) -> None:
        super().__init__()
        self.design = design
        self.grids = nn.ParameterList(
            1e-4 * torch.randn(design.features, *(max(size >> level, 2) for size in design.shape))
            for level in range(design.levels)
        )
        inputs = design.levels * design.features
        self.hidden = nn.Parameter(torch.randn(design.width, inputs) / math.sqrt(inputs))
        self.bias = nn.Parameter(0.1 * torch.randn(design.width, 1))
        self.output = nn.Parameter(torch.zeros(2, design.width))
        self.shortcut = nn.Parameter(torch.eye(2, design.features).repeat(1, design.levels))
        # A cell of a coarse grid moves many pixels. Its gain gives a gradient step the same size at every level.
        gains = 2 ** (-torch.arange(design.levels) * len(design.shape) / 2)
        self.register_buffer("gains", gains.repeat_interleave(design.features))
        self._matrices: dict[tuple[int, int], Tensor] = {}

    def forget(self) -> None:
        self._matrices.clear()

    def forward(self, points: Tensor) -> Tensor:
        return self._decode(torch.cat([sample_grid(grid, points) for grid in self.grids])).reshape(points.shape[:-1])

    def draw(self, shape: tuple[int, ...] | None = None) -> Tensor:
        shape = shape or self.design.shape
        features = [
            grid if grid.shape[1:] == shape else along_axes(grid, list(map(self._matrix, grid.shape[1:], shape)))
            for grid in self.grids
        ]
        return self._decode(torch.cat(features).flatten(1)).reshape(shape)

    def _decode(self, features: Tensor) -> Tensor:
        hidden = torch.addmm(self.bias, self.hidden * self.gains, features).relu_()
        return torch.complex(*torch.addmm(self.shortcut * self.gains @ features, self.output, hidden))

    def _matrix(self, old: int, new: int) -> Tensor:
        if (old, new) not in self._matrices:
            position = (axis_coordinates(new) * old / 2 + old // 2).clamp(0, old - 1)
            self._matrices[old, new] = (1 - (position[:, None] - torch.arange(old)).abs()).clamp_min(0).to(self.hidden)
        return self._matrices[old, new]
