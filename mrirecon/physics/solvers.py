"""Iterative solvers for the convex problems."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.watching import offer
from mrirecon.physics.operators import DataTerm, inner
from mrirecon.physics.series.data_term import SeriesTerm

_FIRST_DAMPING = 0.005  # chosen by trial; the weights of every network that starts from `first_estimate` depend on it


def conjugate_gradient(
    normal: Callable[[Tensor], Tensor], right: Tensor, start: Tensor | None = None
) -> Iterator[Tensor]:
    """The successive estimates of x in normal(x) = right, without end. `normal` is Hermitian and positive."""
    solution = torch.zeros_like(right) if start is None else start
    residual = direction = right if start is None else right - normal(start)
    power = inner(residual, residual)
    # Below this the residual is rounding error, and further steps would amplify it.
    floor = inner(right, right) * torch.finfo(power.dtype).eps ** 2
    while True:
        mapped = normal(direction)
        curvature = inner(direction, mapped)
        step = _ratio(power, curvature, (power > floor) & (curvature > 0))
        solution, residual = solution + step * direction, residual - step * mapped
        previous, power = power, inner(residual, residual)
        direction = residual + _ratio(power, previous, step > 0) * direction
        yield solution


def _ratio(above: Tensor, below: Tensor, valid: Tensor) -> Tensor:
    """0 unless `valid`, and then with a gradient of 0, not NaN."""
    return above * valid / torch.where(valid, below, 1)


def preconditioned_solution(
    normal: Callable[[Tensor], Tensor],
    right: Tensor,
    covariance: Callable[[Tensor], Tensor],
    damping: float,
    count: int,
) -> Tensor:
    """x in (normal + damping · covariance⁻¹) x = right, by conjugate gradients that the covariance preconditions.

    Its inverse is never needed: each direction is the covariance times a vector that is carried along.
    """
    solution, residual, whitened = torch.zeros_like(right), right, right
    direction = covariance(right)
    power = inner(residual, direction)
    for done in range(1, count + 1):
        mapped = normal(direction).add(whitened, alpha=damping)
        curvature = inner(direction, mapped)
        step = torch.where(curvature > 0, power / curvature, 0)
        solution = solution + step * direction
        if done < count:
            spread = covariance(residual := residual - step * mapped)
            previous, power = power, inner(residual, spread)
            carried = torch.where(previous > 0, power / previous, 0)
            direction, whitened = spread + carried * direction, residual + carried * whitened
    return solution


def least_squares_near(data: DataTerm, anchor: Tensor | None, weight: float) -> Iterator[Tensor]:
    """The successive estimates of the minimiser of data(x) + weight/2 · ‖x - anchor‖². No anchor is a zero one."""
    right = data.zero_filled if anchor is None else data.zero_filled + weight * anchor
    return damped_solutions(data, right, weight, anchor)


def damped_solutions(data: DataTerm, right: Tensor, damping: float, start: Tensor | None = None) -> Iterator[Tensor]:
    """The successive estimates of x in (AᴴWA + damping) x = right."""
    return conjugate_gradient(lambda image: data.operator.normal(image).add(image, alpha=damping), right, start)


def fista(
    data: DataTerm | SeriesTerm, proximal: Callable[[Tensor, float], Tensor], weight: float, start: Tensor | None = None
) -> Iterator[Tensor]:
    """The successive estimates of the minimiser of data(x) + weight · R(x), without end (Beck and Teboulle, 2009).

    `proximal(x, t)` is the proximal map of t · R. Momentum restarts whenever it points uphill.
    """
    step = 1 / data.largest_eigenvalue
    image = ahead = data.zero_filled if start is None else start
    # It is a tensor, so that no step waits for the device.
    momentum = torch.ones((), dtype=torch.float64 if image.is_cpu else torch.float32, device=image.device)
    while True:
        previous, image = image, proximal(ahead - step * data.gradient(ahead), step * weight)
        move = image - previous
        momentum = torch.where(inner(ahead - image, move) > 0, 1, momentum)
        following = (1 + (1 + 4 * momentum**2).sqrt()) / 2
        ahead, momentum = image + (momentum - 1) / following * move, following
        yield image


def iterate(estimates: Iterator[Tensor], count: int) -> Tensor:
    """The estimate after `count` iterations."""
    for _ in range(count - 1):
        next(estimates)
    return next(estimates)


def solve(
    estimates: Iterator[Tensor],
    iterations: int,
    progress: Progress,
    result: Callable[[Tensor], Reconstruction] | None = None,
) -> Tensor:
    """Run a solver and report its steps. Each estimate is offered for watching, as the `result` that it would give."""
    image: Tensor
    if result is not None:
        offer(lambda: result(image))
    for done in range(1, iterations + 1):
        image = next(estimates)
        progress(done, iterations, None)
    return image


def first_estimate(data: DataTerm, iterations: int) -> Tensor:
    """Where a trained network starts: the zero-filled image, improved by some iterations of lightly damped SENSE."""
    return iterate(least_squares_near(data, None, _FIRST_DAMPING), iterations) if iterations else data.zero_filled
