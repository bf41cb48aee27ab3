"""A differentiable non-uniform FFT (NUFFT) in 2D and 3D, by Kaiser-Bessel gridding with twofold oversampling."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from mrirecon.core.devices import images_at_once
from mrirecon.core.estimators import Estimators
from mrirecon.physics.fourier import last_axes

OVERSAMPLING = 2
_TAPS_PER_CHUNK = 2**22
_MOST_CACHED_TAPS, _MOST_SORTED_TAPS = 2**26, 2**23
_MANY_COLUMNS = 8  # four coils; from here on, sorting the taps pays on a CPU


LinearMap = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, forward: LinearMap, adjoint: LinearMap) -> Tensor:
        context.maps = adjoint, forward
        return forward(values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient.resolve_conj(), *context.maps), None, None


def apply_linear(values: Tensor, forward: LinearMap, adjoint: LinearMap) -> Tensor:
    """Apply a linear map whose gradient is its adjoint, so that autograd stores nothing for it."""
    return _Linear.apply(values, forward, adjoint) if values.requires_grad else forward(values)


class Nufft:
    """The NUFFT: y(k) = Σₙ x(n) exp(-2πi k·n/N) / √(pixel count), with n counted from index N // 2.

    On grid points this equals `fourier.fft`. The relative error is about 10^(1 - width).

    Args:
        trajectory: `(..., axis)` in cycles per field of view. Its device and precision are those of the transform.
        shape: the image's `([z,] y, x)`.
        width: taps of the kernel along each axis.
    """

    def __init__(self, trajectory: Tensor, shape: tuple[int, ...], width: int = 5) -> None:
        if trajectory.shape[-1] != len(shape):
            raise ValueError(f"Nufft: a trajectory of shape {tuple(trajectory.shape)} does not fit the image {shape}")
        self.trajectory, self.shape, self.width = trajectory, shape, width
        self.axes = last_axes(len(shape))
        self.grid = tuple(fast_length(OVERSAMPLING * size) for size in shape)
        # The shape of the kernel that aliases least (Beatty et al., 2005).
        self._beta = math.pi * math.sqrt((width * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
        self._points = trajectory.reshape(-1, len(shape)).cpu().double()
        self._correction = (1 / self._kernel_spectrum() / math.sqrt(math.prod(shape))).to(trajectory)
        count = len(self._points) * width ** len(shape)
        self._matrix = self._sparse() if trajectory.is_cpu and _MOST_SORTED_TAPS < count <= _MOST_CACHED_TAPS else None
        self._cached = list(self._compute_taps()) if self._matrix is None and count <= _MOST_CACHED_TAPS else None

    def forward(self, image: Tensor) -> Tensor:
        """The forward NUFFT (type 2): `(..., *shape)` to `(..., *trajectory.shape[:-1])`."""
        if image.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"Nufft: expected an image of shape {self.shape}, got {tuple(image.shape)}")
        return apply_linear(image, self._forward, self._adjoint)

    def adjoint(self, samples: Tensor) -> Tensor:
        """The adjoint NUFFT (type 1), the true adjoint of `forward`: no density compensation is applied."""
        wanted = self.trajectory.shape[:-1]
        if samples.shape[-len(wanted) :] != wanted:
            raise ValueError(f"Nufft: expected samples of shape {tuple(wanted)}, got {tuple(samples.shape)}")
        return apply_linear(samples, self._adjoint, self._forward)

    def density_compensation(self, iterations: int = Estimators.density_iterations) -> Tensor:
        """Density compensation by Pipe and Menon's iteration: the k-space area of each sample, in grid cells.

        The weights level off near 1 where samples lie further apart than the Nyquist distance.
        """
        weights = self.trajectory.new_ones(len(self._points), 1)
        for _ in range(iterations):
            weights = weights / self._gather(self._scatter(weights))
        return weights.reshape(self.trajectory.shape[:-1]) * (math.prod(self.shape) / math.prod(self.grid))

    def toeplitz_spectrum(self, weights: Tensor | None = None) -> Tensor:
        """The Toeplitz kernel: the real spectrum, on `self.grid`, of the convolution adjoint(weights · forward(x))."""
        sizes = torch.tensor(self.shape)
        psf = torch.zeros(self.grid, dtype=self.trajectory.dtype.to_complex(), device=self.trajectory.device)
        for negative in itertools.product((0, 1), repeat=len(self.shape)):
            # Shifting the image moves one orthant of the point spread function into the field of view.
            shift = (sizes // 2 - torch.tensor(negative) * sizes).double()
            ramp = torch.exp(2j * math.pi * (self._points @ (shift / sizes))).to(psf).view(self.trajectory.shape[:-1])
            orthant = tuple(slice(-n, None) if side else slice(n) for side, n in zip(negative, self.shape, strict=True))
            psf[orthant] = self._adjoint(ramp if weights is None else ramp * weights)
        return torch.fft.fftn(psf).real.contiguous() / math.sqrt(math.prod(self.shape))

    def _forward(self, image: Tensor) -> Tensor:
        spectrum = image * self._correction
        for axis in self.axes:  # one at a time, so that the padding's zeros are not transformed
            size = self.shape[axis]
            before, after = spectrum.split([size // 2, size - size // 2], axis)
            zeros = spectrum.new_zeros(*spectrum.shape[:axis], self.grid[axis] - size, *spectrum.shape[axis:][1:])
            spectrum = torch.fft.fft(torch.cat([after, zeros, before], axis), dim=axis)
        samples = _from_columns(self._gather(_to_columns(spectrum.reshape(-1, math.prod(self.grid)))))
        return samples.reshape(*image.shape[: -len(self.shape)], *self.trajectory.shape[:-1])

    def _adjoint(self, samples: Tensor) -> Tensor:
        batch = samples.shape[: samples.ndim - self.trajectory.ndim + 1]
        spectrum = _from_columns(self._scatter(_to_columns(samples.reshape(-1, len(self._points)))))
        image = spectrum.reshape(*batch, *self.grid)
        for axis in reversed(self.axes):
            size, padded = self.shape[axis], torch.fft.ifft(image, dim=axis, norm="forward")
            after, _, before = padded.split([size - size // 2, self.grid[axis] - size, size // 2], axis)
            image = torch.cat([before, after], axis)
        return image.contiguous() * self._correction

    def _gather(self, grid: Tensor) -> Tensor:
        if self._matrix is not None:
            return torch.from_numpy(self._matrix @ grid.numpy(force=True))
        if grid.shape[1] > 1 and not _has_bags(grid.device):
            return torch.cat([self._gather(column) for column in grid.split(1, 1)], 1)
        if grid.shape[1] == 1:  # a bag of single numbers is three times slower
            rows = (grid.index_select(0, cells.flatten()).view_as(taps).mul_(taps) for _, cells, taps in self._taps())
            return torch.cat([row.sum(1, keepdim=True) for row in rows])
        bag = torch.nn.functional.embedding_bag
        return torch.cat([bag(cells, grid, per_sample_weights=taps, mode="sum") for _, cells, taps in self._taps()])

    def _scatter(self, samples: Tensor) -> Tensor:
        if self._matrix is not None:
            return torch.from_numpy(self._matrix.T @ samples.numpy(force=True))
        count = len(self._points) * self.width ** len(self.shape)
        pays = samples.shape[1] >= _MANY_COLUMNS or not samples.is_cpu
        if count <= _MOST_SORTED_TAPS and pays and _has_bags(samples.device):
            points, starts, taps = self._taps_by_cell
            return torch.nn.functional.embedding_bag(points, samples, starts, per_sample_weights=taps, mode="sum")
        columns = samples.T.contiguous()
        grid = samples.new_zeros(len(columns), math.prod(self.grid))
        for rows, cells, taps in self._taps():
            places, together = cells.flatten().long(), images_at_once(samples.device, taps.numel())
            for target, part in zip(grid.split(together), columns.split(together), strict=True):
                target.scatter_add_(1, places.expand(len(part), -1), (taps * part[:, rows, None]).flatten(1))
        return grid.T.contiguous()

    def _sparse(self) -> Any:
        """`(sample, cell)`. For many taps on a CPU, SciPy's products take a third of the time of torch's."""
        from scipy.sparse import csr_array

        size = len(self._points), self.width ** len(self.shape)
        cells, taps = torch.empty(size, dtype=torch.int32), self.trajectory.new_empty(size)
        for rows, *parts in self._compute_taps():
            cells[rows], taps[rows] = parts
        starts = torch.arange(0, cells.numel() + 1, size[1], dtype=torch.int32)
        return csr_array(
            tuple(part.flatten().numpy() for part in (taps, cells, starts)), (size[0], math.prod(self.grid))
        )

    @cached_property
    def _taps_by_cell(self) -> tuple[Tensor, Tensor, Tensor]:
        """The samples that touch each cell, where each cell's list starts, and their kernel values.

        Scattering then is a gather, which takes all coils at once and needs no atomic additions.
        """
        cells, taps = (torch.cat(parts).flatten() for parts in list(zip(*self._taps(), strict=True))[1:])
        ordered, order = cells.sort(stable=True)
        every = torch.arange(math.prod(self.grid), dtype=cells.dtype, device=cells.device)
        starts = torch.searchsorted(ordered, every, out_int32=True)
        return (order // self.width ** len(self.shape)).int(), starts, taps[order]

    def _taps(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return self._compute_taps() if self._cached is None else iter(self._cached)

    def _compute_taps(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each chunk of samples, the grid cells that every sample touches and their kernel values."""
        step = _TAPS_PER_CHUNK // self.width ** len(self.shape)
        device = self.trajectory.device
        for start in range(0, len(self._points), step):
            points = self._points[start : start + step]
            cells = torch.zeros(len(points), 1, dtype=torch.int32, device=device)
            taps = self.trajectory.new_ones(len(points), 1)
            for along, size, length in zip(points.T, self.shape, self.grid, strict=True):
                position = along[:, None] * (length / size)
                near = torch.ceil(position - self.width / 2) + torch.arange(self.width)
                inside = (1 - (2 * (near - position) / self.width) ** 2).clamp_min(0)
                kernel = torch.i0(self._beta * inside.sqrt()) * (self._beta / self.width / math.sinh(self._beta))
                cells = (cells[:, :, None] * length + (near % length).to(cells)[:, None]).flatten(1)
                taps = (taps[:, :, None] * kernel.to(taps)[:, None]).flatten(1)
            yield slice(start, start + step), cells, taps

    def _kernel_spectrum(self) -> Tensor:
        spectrum = torch.ones((), dtype=torch.float64)
        for size, length in zip(self.shape, self.grid, strict=True):
            frequency = (torch.arange(size, dtype=torch.float64) - size // 2) / length
            root = (self._beta**2 - (math.pi * self.width * frequency) ** 2).sqrt()
            spectrum = spectrum[..., None] * (root.sinh() / root * self._beta / math.sinh(self._beta))
        return spectrum


@cache
def _has_bags(device: torch.device) -> bool:
    """Whether it has `embedding_bag`, which Apple's GPU lacks in torch 2.9."""
    try:
        ones = torch.ones(1, 1, device=device)
        torch.nn.functional.embedding_bag(0 * ones.int(), ones, per_sample_weights=ones, mode="sum")
    except NotImplementedError:
        return False
    return True


def fast_length(least: int) -> int:
    """A fast FFT length: the next even one with no prime factor above 7."""
    return next(n for n in itertools.count(least + least % 2, 2) if 210**20 % n == 0)


def _to_columns(rows: Tensor) -> Tensor:
    return torch.view_as_real(rows.T.contiguous()).flatten(1)


def _from_columns(columns: Tensor) -> Tensor:
    return torch.view_as_complex(columns.unflatten(1, (-1, 2))).T.contiguous()
