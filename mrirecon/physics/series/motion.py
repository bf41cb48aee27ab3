"""Motion between frames: optical flow (Lucas and Kanade, 1981), and images warped along it."""

import torch
from torch import Tensor
from torch.nn import functional

_AT_ONCE = 2**19  # pixels, each of which takes some twenty values on the way
# Chosen by trial, for an image of brightness 1. The shipped prior of series was trained with them.
_IMAGE_BLUR, _WINDOW, _FLOW_BLUR = 0.8, 3.0, 1.5  # in pixels
_LEAST_SLOPE = 0.02  # fainter edges say little about motion
_MOST_CHANGE, _FADING = 1.5, 0.97  # of a displacement in one update: in pixels, and as a factor


def gaussian_blur(images: Tensor, width: float) -> Tensor:
    """Along the last two axes, with periodic edges."""
    rows, columns = (
        torch.exp(-2 * (torch.pi * width * torch.fft.fftfreq(size).to(images.real)) ** 2) for size in images.shape[-2:]
    )
    if images.is_complex():
        return torch.fft.ifft2(torch.fft.fft2(images) * torch.outer(rows, columns))
    spectrum = torch.fft.rfft2(images)
    return torch.fft.irfft2(spectrum * torch.outer(rows, columns[: spectrum.shape[-1]]), images.shape[-2:])


def warped(images: Tensor, flow: Tensor) -> Tensor:
    """Images `(batch, y, x)`, read at each pixel plus its displacement `(batch, 2, y, x)` in pixels along y and x."""
    height, width = images.shape[-2:]
    rows = (flow[:, 0] + torch.arange(height, device=flow.device)[:, None] + 0.5) * (2 / height) - 1
    columns = (flow[:, 1] + torch.arange(width, device=flow.device) + 0.5) * (2 / width) - 1
    parts = torch.view_as_real(images).movedim(-1, 1) if images.is_complex() else images[:, None]
    device = "cpu" if images.is_mps else images.device  # which has no bicubic interpolation
    grid = torch.stack([columns, rows], -1).to(device)
    moved = functional.grid_sample(parts.to(device), grid, "bicubic", "reflection", False).to(images.device)
    return torch.complex(*moved.unbind(1)) if images.is_complex() else moved[:, 0]


def refined_flow(flow: Tensor, images: Tensor, moved: Tensor) -> Tensor:
    """A better displacement, given that `flow` turned other frames into `moved`, which should look like `images`.

    Only magnitudes count, and their local gain does not, so that a change of contrast is not taken for motion.
    """
    if (size := max(_AT_ONCE // images[0].numel(), 1)) < len(images):
        return torch.cat(list(map(refined_flow, flow.split(size), images.split(size), moved.split(size))))
    fixed, moved = gaussian_blur(torch.stack([images.abs(), moved.abs()]), _IMAGE_BLUR)
    products = gaussian_blur(torch.stack([fixed * moved, moved * moved]), 2 * _WINDOW) + _LEAST_SLOPE**2
    moved = moved * (products[0] / products[1])
    down, across = torch.gradient((fixed + moved) / 2, dim=(-2, -1))
    change = fixed - moved
    moments = torch.stack([down * down, down * across, across * across, down * change, across * change])
    yy, yx, xx, yt, xt = gaussian_blur(moments, _WINDOW)
    yy, xx = yy + _LEAST_SLOPE**2, xx + _LEAST_SLOPE**2
    update = torch.stack([xx * yt - yx * xt, yy * xt - yx * yt], 1) / (yy * xx - yx * yx)[:, None]
    return gaussian_blur(_FADING * flow + update.clamp(-_MOST_CHANGE, _MOST_CHANGE), _FLOW_BLUR)


def neighbours(frames: Tensor) -> Tensor:
    """`(2, frame, ...)`: the frame before each and the one after. The first and the last have the same one twice."""
    inner = min(1, len(frames) - 1)
    before = torch.cat([frames[inner : inner + 1], frames[:-1]])
    return torch.stack([before, torch.cat([frames[1:], frames[len(frames) - 1 - inner :][:1]])])
