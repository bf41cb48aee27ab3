"""The variational network (Hammernik et al., 2018): gradient descent on a learned Fields-of-Experts energy."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional

from mrirecon.core.precision import without_autocast
from mrirecon.networks.image_layers import full_precision


class FilterBank:
    """The filter bank K of one stage and its exact transpose: (Ku)ᵢ = kᵢ,re ⋆ Re u + kᵢ,im ⋆ Im u, edges mirrored.

    Shapes: kernels (filter, 2, size, size); images complex (batch, y, x); responses real (batch, y, x, filter).

    A convolution with two channels leaves most of a vector unit idle. So `RUN` neighbouring pixels of a row are viewed
    as one pixel with `RUN` times the channels, and the kernels are laid out as the matching Toeplitz blocks.
    """

    RUN = 4

    def __init__(self, kernels: Tensor) -> None:
        self.filters, _, self.size, _ = kernels.shape
        self.taps = math.ceil((self.size - 1) / self.RUN) + 1
        spare = self.taps * self.RUN - self.size
        shifted = torch.stack([functional.pad(kernels, (shift, spare - shift)) for shift in range(self.RUN)])
        blocks = shifted.unflatten(-1, (self.taps, self.RUN)).permute(0, 1, 3, 4, 5, 2)
        self.blocks = blocks.reshape(self.RUN * self.filters, self.size, self.taps, 2 * self.RUN).permute(0, 3, 1, 2)

    def __call__(self, image: Tensor) -> Tensor:
        batch, height, width = image.shape
        parts = torch.view_as_real(image.resolve_conj()).reshape(batch, -1)
        padded = parts.index_select(1, self._sources(height, width, image.device))
        runs = padded.view(batch, height + self.size - 1, -1, 2 * self.RUN).permute(0, 3, 1, 2)
        responses = functional.conv2d(runs, self.blocks).permute(0, 2, 3, 1)
        responses = responses.reshape(batch, height, -1, self.filters)
        return responses[:, :, :width] if width % self.RUN else responses

    def transpose(self, responses: Tensor) -> Tensor:
        batch, height, width, _ = responses.shape
        if width % self.RUN:
            responses = functional.pad(responses, (0, 0, 0, -width % self.RUN))
        runs = responses.reshape(batch, height, -1, self.RUN * self.filters).permute(0, 3, 1, 2)
        padded = full_precision(functional.conv_transpose2d(runs, self.blocks)).permute(0, 2, 3, 1).flatten(1)
        sources = self._sources(height, width, responses.device).expand(batch, -1)
        parts = padded.new_zeros(batch, height * width * 2).scatter_add(1, sources, padded)
        return torch.view_as_complex(parts.view(batch, height, width, 2))

    def _sources(self, height: int, width: int, device: torch.device) -> Tensor:
        """For each number in the padded image, its flat index in the (y, x, 2) original."""

        def mirrored(length: int, padded_length: int) -> Tensor:
            position = (torch.arange(padded_length, device=device) - self.size // 2) % (2 * length)
            return torch.minimum(position, 2 * length - 1 - position)

        rows = mirrored(height, height + self.size - 1)
        columns = mirrored(width, (math.ceil(width / self.RUN) + self.taps - 1) * self.RUN)
        within_row = (2 * columns[:, None] + torch.arange(2, device=device)).flatten()
        return (2 * width * rows[:, None] + within_row).flatten()


class _Interpolate(torch.autograd.Function):
    """Table lookup of responses (..., filter) in (filter, node), whose nodes lie `step` apart, centred on zero.

    The tables must start and end with two zeros, which makes the function flat beyond them.
    """

    @staticmethod
    def forward(context: Any, responses: Tensor, tables: Tensor, step: float) -> Tensor:
        filters, nodes = tables.shape
        position = responses.to(tables.dtype, memory_format=torch.contiguous_format, copy=True)
        position.mul_(1 / step).add_((nodes - 1) / 2).clamp_(0, nodes - 2)
        cell = position.int().clamp_(0, nodes - 2)  # a NaN response must give a NaN, not a wild index
        cell = cell.add_(torch.arange(filters, dtype=cell.dtype, device=cell.device) * nodes).flatten()
        fraction = position.frac_().flatten()
        rise = tables.flatten().diff().index_select(0, cell)
        values = tables.flatten().index_select(0, cell).addcmul_(rise, fraction)
        context.save_for_backward(cell, fraction, rise)
        context.step, context.table_shape = step, tables.shape
        return values.view(responses.shape)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        cell, fraction, rise = context.saved_tensors
        flat, cell = gradient.flatten(), cell.long()
        empty = flat.new_zeros(context.table_shape.numel())
        whole, upper = empty.scatter_add(0, cell, flat), empty.scatter_add(0, cell, flat * fraction)
        to_tables = whole - upper + upper.roll(1)
        to_responses = (flat * rise).mul_(1 / context.step)
        return to_responses.view(gradient.shape), to_tables.view(context.table_shape), None


class GaussianActivation(nn.Module):
    """Radial basis activations φᵢ(z) = Σⱼ wᵢⱼ exp(-(z - μⱼ)² / 2σ²), with centres μ spaced by σ over ±`limit`.

    Shapes: responses (..., filter) and weights (filter, knot) give (..., filter).

    Each φᵢ is tabulated at `NODES_PER_KNOT` points per σ and interpolated linearly, so time and memory do not grow with
    the number of knots. The error is below 2e-4 of the largest weight, and the gradients are exactly the interpolant's.
    """

    NODES_PER_KNOT = 32
    TAIL = 6  # how many σ the table reaches beyond the outer centres
    centres: Tensor
    basis: Tensor

    def __init__(self, knots: int, limit: float) -> None:
        super().__init__()
        if knots < 2 or limit <= 0:
            raise ValueError(f"The activations need at least 2 knots and a positive range, not {knots} and {limit}.")
        self.step = 2 * limit / (knots - 1) / self.NODES_PER_KNOT
        nodes = torch.arange((knots - 1 + 2 * self.TAIL) * self.NODES_PER_KNOT + 1) / self.NODES_PER_KNOT - self.TAIL
        basis = torch.exp(-0.5 * (nodes - torch.arange(knots)[:, None]).square())
        basis = functional.threshold(basis, 1e-7, 0.0)  # zero at both ends, and free of slow subnormal numbers
        self.register_buffer("centres", torch.linspace(-limit, limit, knots), persistent=False)
        self.register_buffer("basis", basis, persistent=False)

    def forward(self, responses: Tensor, weights: Tensor) -> Tensor:
        with without_autocast(responses.device):
            return _Interpolate.apply(responses, weights @ self.basis, self.step)


class VariationalNetwork(nn.Module):
    """The variational network: u ← u - (1 / filters) Σᵢ Kᵢᵀ φᵢ(Kᵢ u) - λ A*(Au - f). Each stage has its K, φ and λ.

    Shapes: complex (batch, y, x) in and out, scaled to a peak near 1. `data_gradient(u)` is A*(Au - f), with ‖A‖ ≤ 1.

    The parameters are three blocks: `kernels` (stage, filter, 2, size, size), `activation_weights` (stage, filter,
    knot) and `data_weights` (stage,). Call `project` after every optimiser step.

    The defaults are the authors' code, which starts from random kernels and weak linear activations. With a
    `shrinkage` threshold, the stages start instead as iterative shrinkage of local cosine coefficients, which already
    removes noise. `response_range` is the span of the activations: responses well beyond it are left alone.
    """

    def __init__(
        self,
        stages: int = 10,
        filters: int = 24,
        kernel_size: int = 11,
        knots: int = 31,
        response_range: float = 1.0,
        shrinkage: float | None = None,
    ) -> None:
        super().__init__()
        if kernel_size < 3 or kernel_size % 2 == 0:
            raise ValueError(f"The kernel size must be odd and at least 3, not {kernel_size}.")
        self.activation = GaussianActivation(knots, response_range)
        centres = self.activation.centres
        if shrinkage is None:
            kernels = torch.randn(stages, filters, 2, kernel_size, kernel_size) / (math.sqrt(2) * kernel_size)
            weights = 0.04 * centres
        else:
            cosines, frame_bound = _cosine_kernels(filters, kernel_size)
            kernels = cosines.repeat(stages, 1, 1, 1, 1)
            clipped = shrinkage * torch.tanh(centres / shrinkage)
            weights = clipped * filters / frame_bound / math.sqrt(2 * math.pi)  # the Gaussians add up to √2π
        self.kernels = nn.Parameter(kernels)
        self.activation_weights = nn.Parameter(weights.repeat(stages, filters, 1))
        self.data_weights = nn.Parameter(torch.ones(stages))
        self.project()

    def blocks(self) -> list[nn.Parameter]:
        """The parameter blocks, in the order in which IIPG visits them."""
        return [self.kernels, self.activation_weights, self.data_weights]

    @torch.no_grad()
    def project(self) -> None:
        """Move to the nearest parameters with zero-mean real and imaginary kernels, of joint norm ≤ 1, and λ ≥ 0."""
        self.kernels.sub_(self.kernels.mean((-2, -1), keepdim=True))
        self.kernels.div_(torch.linalg.vector_norm(self.kernels, dim=(-3, -2, -1), keepdim=True).clamp_min(1))
        self.data_weights.clamp_(min=0)

    def forward(self, start: Tensor, data_gradient: Callable[[Tensor], Tensor]) -> Tensor:
        image = start
        for kernels, weights, data_weight in zip(*self.blocks(), strict=True):
            bank = FilterBank(kernels)
            prior_gradient = bank.transpose(self.activation(bank(image), weights / bank.filters))
            with without_autocast(image.device):
                image = image - prior_gradient - data_weight * data_gradient(image)
        return image


def _cosine_kernels(filters: int, size: int) -> tuple[Tensor, int]:
    """The lowest non-constant 2-D cosines, on the real and the imaginary part in turn, and a bound on ‖KᵀK‖."""
    side = math.ceil(math.sqrt(math.ceil(filters / 2) + 1))
    if side > size:
        raise ValueError(f"{size}×{size} kernels hold only {2 * (size**2 - 1)} cosine filters, not {filters}.")
    samples = torch.arange(side)
    waves = functional.normalize(torch.cos(math.pi / side * samples[:, None] * (samples + 0.5)))
    frequencies = sorted(((y, x) for y in range(side) for x in range(side)), key=lambda pair: math.hypot(*pair))
    kernels = torch.zeros(filters, 2, size, size)
    middle = slice((size - side) // 2, (size + side) // 2)
    for index in range(filters):
        y, x = frequencies[1 + index // 2]
        kernels[index, index % 2, middle, middle] = torch.outer(waves[y], waves[x])
    return kernels, side**2
