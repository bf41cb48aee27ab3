"""Poisson-disc masks, by dart throwing with a bounded search for the disc's radius."""

from functools import lru_cache

import numpy as np

# Chosen by trial. A change alters the mask that a seed gives.
_SEARCH_STEPS = 9
_GROWTH = 4.0  # with variable density, discs at the edge of k-space are 1 + this times those at the centre
# On a grid only a few distances exist. Radii that vary a little let the count change smoothly with their scale.
_RADIUS_FACTORS = (0.85, 1.15)


def poisson_disc(
    given: np.ndarray, count: int, variable: bool, seed: int, allowed: np.ndarray | None = None
) -> np.ndarray:
    """A Poisson-disc mask of exactly `count` points, which include those of `given` and lie where `allowed`."""
    allowed = np.ones_like(given) if allowed is None else allowed
    return _search(np.stack([given & allowed, allowed]).tobytes(), given.shape, count, variable, seed).copy()


@lru_cache(maxsize=64)
def _search(packed: bytes, shape: tuple[int, int], count: int, variable: bool, seed: int) -> np.ndarray:
    given, allowed = np.frombuffer(packed, bool).reshape(2, *shape)
    random = np.random.default_rng(seed)
    order = random.permutation(given.size)
    order = order[allowed.flat[order]]
    y, x = np.meshgrid(*((np.arange(size) - size // 2) / (size / 2) for size in shape), indexing="ij")
    radii = (1 + _GROWTH * variable * np.hypot(y, x)) * random.uniform(*_RADIUS_FACTORS, shape)
    low, high = 0.0, 2 * np.sqrt(given.size / count) / radii.mean()
    dense = allowed.copy()
    for _ in range(_SEARCH_STEPS):
        scale = (low + high) / 2
        mask = _throw_darts(given, order, radii * scale)
        if mask.sum() >= count:
            low, dense = scale, mask
        else:
            high = scale
    optional = order[(dense & ~given).flat[order]]
    dense.flat[optional[count - given.sum() :]] = False
    return dense


def _throw_darts(given: np.ndarray, order: np.ndarray, radii: np.ndarray) -> np.ndarray:
    reach = int(radii.max())
    distances = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    blocked = np.zeros([size + 2 * reach for size in given.shape], bool)
    mask = given.copy()
    rows, columns = np.unravel_index(order, given.shape)
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if not blocked[row + reach, column + reach]:
            mask[row, column] = True
            blocked[row : row + 2 * reach + 1, column : column + 2 * reach + 1] |= distances < radii[row, column]
    return mask
