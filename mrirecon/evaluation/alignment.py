"""Alignment of an image with its reference: whether it looks flipped, transposed, shifted or wrongly scaled."""

from collections.abc import Sequence
from itertools import product

import numpy as np

_FLIPS = {"flip_z": 0, "flip_y": 1, "flip_x": 2}
_EVIDENT = 0.5  # of the mismatch, which another orientation or place may leave at most
_MOST_PLANES = 6
_ROUNDING = 1e-4  # of a mismatch in single precision


def reoriented(planes: np.ndarray, steps: Sequence[str]) -> np.ndarray:
    """`(plane, y, x)` after any of `transpose`, `flip_z`, `flip_y` and `flip_x`, in their order."""
    for step in steps:
        planes = planes.swapaxes(1, 2) if step == "transpose" else np.flip(planes, _FLIPS[step])
    return planes


def fitted_scale(image: np.ndarray, reference: np.ndarray) -> float:
    """The least-squares factor from one magnitude to another."""
    image = image.astype(np.float64)
    return float(np.vdot(image, reference) / energy) if (energy := np.vdot(image, image)) else 1.0


def better_alignment(image: np.ndarray, reference: np.ndarray) -> tuple[list[str], tuple[int, int]] | None:
    """The reorientation and the circular shift `(y, x)` with which magnitudes `(plane, y, x)` match far better."""
    some = slice(None, None, len(image) // _MOST_PLANES + 1)
    wanted = np.fft.rfft2(target := _standardised(reference[some]))
    found = []
    for chosen in product((False, True), repeat=4):
        steps = [step for step, is_on in zip(("transpose", *_FLIPS), chosen, strict=True) if is_on]
        if (turned := reoriented(image, steps)[some]).shape == target.shape:
            products = np.fft.irfft2((wanted * np.fft.rfft2(_standardised(turned)).conj()).sum(0), target.shape[1:])
            peak = np.unravel_index(products.argmax(), products.shape)
            y, x = ((int(at) + size // 2) % size - size // 2 for at, size in zip(peak, products.shape, strict=True))
            found += [(1 - products[0, 0], steps, (0, 0)), (1 - products.max(), steps, (y, x))]
    least = min(mismatch for mismatch, _, _ in found) + 1e-9
    if least > _EVIDENT * found[0][0]:
        return None
    # Of a symmetric object, the simplest of the ways that do about as well.
    _, steps, shift = min((way for way in found if way[0] <= 1.2 * least), key=lambda way: (any(way[2]), len(way[1])))
    return steps, shift


def stray_plane(image: np.ndarray, reference: np.ndarray) -> tuple[int, int | None] | None:
    """One plane that is far more like another of the reference's, and that one; or one that looks turned, and None."""
    ours, theirs = (
        np.stack([_standardised(x).astype(np.float32).ravel() for x in item]) for item in (image, reference)
    )
    mismatches = (1 - ours @ theirs.T).clip(_ROUNDING)
    own = mismatches.diagonal() * theirs.any(1)
    if (ratios := own / mismatches.min(1)).max() > 1 / _EVIDENT**2:
        return int(ratios.argmax()), int(mismatches[ratios.argmax()].argmin())
    worst = np.argsort(-own)[:_MOST_PLANES].tolist()
    return next(((at, None) for at in worst if own[at] and better_alignment(image[[at]], reference[[at]])), None)


def _standardised(planes: np.ndarray) -> np.ndarray:
    centred = planes - planes.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) or 1)
