"""Test-time augmentation: two views of one image for `RecurrentPrior`, whose errors partly cancel.

The second is turned by half a circle, conjugated, and moved by a pixel off the network's grid of patches.
"""

from typing import Literal

from torch import Tensor

from mrirecon.core.scan import Measurement

Augmentation = Literal["one", "in turns", "both"]


def augmentation_for(measured: Measurement) -> Augmentation:
    """The augmentation. Turns cost nothing, but slow the longer fits of spokes; in 3D both views take too long."""
    return "in turns" if measured.mask is not None else "both" if len(measured.shape) == 2 else "one"


def views_at(step: int, augmentation: Augmentation) -> tuple[int, ...]:
    return {"one": (0,), "in turns": (step % 2,), "both": (0, 1)}[augmentation]


def augmented(images: Tensor, view: int) -> Tensor:
    """The images in this view. It is its own inverse."""
    shifts = [1 - side % 2 for side in images.shape[-2:]]  # the turn alone moves an odd side off the patches
    return images.conj().flip(-2, -1).roll(shifts, (-2, -1)).resolve_conj() if view else images
