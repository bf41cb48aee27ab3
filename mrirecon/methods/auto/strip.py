"""Readout cropping: the strip of a slice that holds the object, as a smaller problem of its own.

Every position along a fully sampled readout is independent of the others, so the air at both ends need not be solved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.fourier import fft, root_sum_of_squares
from mrirecon.physics.operators import DataTerm

# Chosen by trial.
_RUN = 16  # pixels along the phase encoding whose energy is averaged
_OVER_NOISE = 2  # the energy of a run that is taken for signal, over that of the emptiest position
_FAINTEST = 0.003  # of the brightness; in a scan without noise, less than this is air
_MARGIN, _MULTIPLE, _MOST_SHARE = 4, 8, 0.9


@dataclass(frozen=True)
class Strip:
    """`length` positions from `start` on, along the image `axis`, which counts from the end."""

    whole: DataTerm
    axis: int
    start: int
    length: int

    @classmethod
    def of(cls, whole: DataTerm, noise: float) -> Strip | None:
        """None unless the samples are whole lines, and a good part of the readout holds nothing but noise."""
        measured, mask = whole.measured, whole.measured.mask
        if mask is None or mask.ndim != 2 or measured.second_maps is not None:
            return None
        if (axis := next((axis for axis in (-2, -1) if (mask == mask.narrow(axis, 0, 1)).all()), None)) is None:
            return None
        energy = root_sum_of_squares(whole.zero_filled_coils).square().movedim(axis, 0).cpu()
        floor, expected = float(energy.mean(1).min()), measured.coils * noise**2 * float(mask.float().mean())
        limit = _OVER_NOISE * min(floor, expected) + _FAINTEST**2
        filled = (functional.avg_pool1d(energy, _RUN, ceil_mode=True).amax(1) > limit).nonzero()[:, 0].tolist()
        if not filled:
            return None
        length = _MULTIPLE * math.ceil((filled[-1] + 1 - filled[0] + 2 * _MARGIN) / _MULTIPLE)
        start = min(max((filled[0] + filled[-1] + 1 - length) // 2, 0), len(energy) - length)
        return cls(whole, axis, start, length) if length <= _MOST_SHARE * len(energy) else None

    @property
    def measured(self) -> Measurement:
        whole = self.whole.measured
        assert whole.mask is not None
        mask = self._of(whole.mask).contiguous()
        maps, extent = (None if item is None else self._of(item).contiguous() for item in (whole.maps, whole.extent))
        kspace = fft(self._of(self.whole.zero_filled_coils)) * mask
        return replace(
            whole,
            kspace=kspace,
            shape=kspace.shape[1:],
            mask=mask,
            maps=maps,
            extent=extent,
            calibration=None,
            crop=None,
        )

    def embedded(self, found: Reconstruction) -> Reconstruction:
        """The air around it gets its measured samples, and nothing else."""
        air = data_consistency(self.whole, torch.zeros_like(self.whole.zero_filled), keep_measured=True)
        arrays = {"image": air.image, "coil_images": air.coil_images, "maps": air.maps}
        if found.likely_error is not None:
            arrays["likely_error"] = root_sum_of_squares(self.whole.zero_filled_coils)
        arrays = {name: values.clone() for name, values in arrays.items() if values is not None}
        for name, values in arrays.items():
            self._of(values).copy_(getattr(found, name))  # type: ignore[arg-type]
        return replace(found, **arrays)  # type: ignore[arg-type]

    def _of(self, values: Tensor) -> Tensor:
        return values.narrow(self.axis, self.start, self.length)
