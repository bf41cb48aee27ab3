"""The masks that a file stores beside its full scan."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.kinds import Acceleration
from mrirecon.core.scan import Sampled, Scan
from mrirecon.data.formats.guards import sizes
from mrirecon.data.formats.raw.skm_tea import ScanWithMasks
from mrirecon.physics.fourier import pad_like_fastmri
from mrirecon.sampling.base import Sampling, undersample_by_mask


@dataclass(frozen=True)
class Stored(Sampling):
    """SKM-TEA's Poisson discs, which cover the acquired part of k-space."""

    R: Acceleration = 6.0

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        return undersample_by_mask(scan, lambda: self._mask(scan), noise_seed)

    def _mask(self, scan: Scan) -> Tensor:
        masks, plane = scan.masks if isinstance(scan, ScanWithMasks) else {}, scan.acquired.shape[-2:]
        if self.R not in masks:
            held = (
                f"Choose from R={', '.join(f'{rate:g}' for rate in sorted(masks))}" if masks else "Use sampling=poisson"
            )
            raise ConfigError(f"{scan.name or 'This scan'} stores no mask for R={self.R:g}. {held}.")
        mask = np.squeeze(masks[self.R].read()) != 0
        if mask.ndim != 2 or any(np.greater(mask.shape, plane)):
            raise DataError(f"{scan.name}: its mask of {sizes(mask.shape)} does not fit its {sizes(plane)} k-space.")
        return pad_like_fastmri(torch.from_numpy(mask), plane)
