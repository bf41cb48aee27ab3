"""Partial Fourier and asymmetric echo reconstruction by projection onto convex sets, POCS (Haacke et al., 1991).

Where the phase of a coil image is smooth, k-space is nearly its own conjugate mirror image. How nearly is tried on the
scan itself, on measured samples that are hidden for it, and the recovered ones are scaled by what that shows.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from mrirecon.core.findings import Finding
from mrirecon.physics.fourier import fft, ifft, last_axes, mirror
from mrirecon.physics.operators import inner

# Chosen by trial.
_LEAST_SHARE = 0.04  # of the grid
_LEAST_REACH = 4  # lines on the short side
_ITERATIONS = 8
_HIDDEN = 0.25  # of the short side
_LEAST_EXPLAINED = 0.1  # of the hidden samples' energy


@dataclass(frozen=True)
class MissingSide:
    """The side of k-space that partial Fourier left out. On each axis the extent `reaches` both sides of the centre."""

    extent: Tensor
    reaches: tuple[int, ...]
    one_sided: tuple[bool, ...]

    @classmethod
    def of(cls, extent: Tensor | None) -> MissingSide | None:
        if extent is None or _wanted(extent).sum() < _LEAST_SHARE * extent.numel():
            return None
        lines = [extent.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0] for axis in range(extent.ndim)]
        sides = [
            (size // 2 - int(found[0]), int(found[-1]) + 1 - size // 2)
            for size, found in zip(extent.shape, lines, strict=True)
        ]
        reaches, one_sided = tuple(map(min, sides)), tuple(abs(low - high) > 2 for low, high in sides)
        enough = any(one_sided) and all(
            reach >= _LEAST_REACH for reach, one in zip(reaches, one_sided, strict=True) if one
        )
        return cls(extent, reaches, one_sided) if enough else None

    @property
    def finding(self) -> Finding:
        share = float(_wanted(self.extent).sum() / (self.extent | _wanted(self.extent)).sum())
        text = f"Partial Fourier or an asymmetric echo left out {share:.0%} of k-space. It is recovered from the other"
        return Finding("partial_fourier", f"{text} side, as far as the image's phase allows.")

    def recovered(self, coil_images: Tensor) -> tuple[Tensor, float]:
        """The coil images after POCS, and the factor on the recovered samples. At 0 they are left as they are."""
        axes, device = last_axes(self.extent.ndim), coil_images.device
        extent = self.extent.to(device)
        kspace = fft(coil_images, axes) * extent
        trial = self._shortened()
        hidden = extent & ~trial.extent.to(device)
        guess, truth = trial._filled(kspace * ~hidden) * hidden, kspace * hidden
        agreement = float(inner(guess, truth))
        if not agreement > (_LEAST_EXPLAINED * float(inner(guess, guess) * inner(truth, truth))) ** 0.5:
            return coil_images, 0.0
        trust = min(agreement / float(inner(guess, guess)), 1)
        return ifft(kspace + trust * self._filled(kspace) * _wanted(extent), axes), trust

    def _shortened(self) -> MissingSide:
        extent, reaches = self.extent.clone(), list(self.reaches)
        for axis in (axis for axis, one in enumerate(self.one_sided) if one):
            reaches[axis] -= max(round(_HIDDEN * reaches[axis]), 1)
            along = extent.movedim(axis, 0)
            offsets = torch.arange(len(along), device=extent.device) - len(along) // 2
            is_low = along[offsets < 0].sum() < along[offsets > 0].sum()
            along[offsets < -reaches[axis] if is_low else offsets >= reaches[axis]] = False
        return MissingSide(extent, tuple(reaches), self.one_sided)

    def _filled(self, kspace: Tensor) -> Tensor:
        """By projections onto the images of one smooth phase, and onto those with the measured samples."""
        axes, centre, extent = last_axes(self.extent.ndim), kspace, self.extent.to(kspace.device)
        for axis, reach in zip(axes, self.reaches, strict=True):
            offsets = torch.arange(size := kspace.shape[axis], device=kspace.device) - size // 2
            window = torch.cos(torch.pi / 2 * (offsets / max(reach, 1)).clamp(-1, 1))
            centre = centre * window.reshape(-1, *[1] * (-1 - axis))
        # Without centring, the transforms need no shifts.
        centre, kspace, extent = (torch.fft.ifftshift(item, axes) for item in (centre, kspace, extent))
        twice, filled = torch.fft.ifftn(centre, dim=axes).sgn().square(), kspace
        for step in range(_ITERATIONS):
            mirrored = torch.fft.fftn(torch.fft.ifftn(filled, dim=axes).conj() * twice, dim=axes)
            filled = torch.where(extent, kspace, (filled + mirrored) / 2 if step else mirrored)
        return torch.fft.fftshift(filled, axes)


def _wanted(extent: Tensor) -> Tensor:
    return mirror(extent, last_axes(extent.ndim)) & ~extent
