"""The base of every sampling: its interface, the fully sampled scan behind it, and simulated noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Seed
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.seeding import generator
from mrirecon.physics.fourier import crop_like_fastmri, ifft, last_axes, root_sum_of_squares

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, kw_only=True)
class Sampling(ABC):
    """A sampling scheme: a frozen dataclass of the `sampling.*` settings.

    Attributes:
        seed: of the pattern, in place of the run's.
        per_frame: whether the pattern changes with the frame or echo. None is so unless `series.solve` is `separate`.
    """

    seed: Seed | None = None
    per_frame: bool | None = None

    @abstractmethod
    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        """Undersample. `seed` draws the pattern, which a run's slices share, and `noise_seed` any simulated noise.

        Each frame of a series has a seed of its own.
        """


def frame_of(scan: Scan) -> int:
    """The number of a scan in its series, as far as its pattern goes."""
    return scan.acquired.origin.frame or 0


def full_scan(scan: Scan) -> tuple[Tensor, Tensor]:
    """The coil images and the reference of a fully sampled Cartesian scan. Any other scan is refused."""
    acquired = scan.acquired
    if acquired.mask is None:
        raise ConfigError(
            f"{scan.name or 'This scan'} is not a Cartesian scan, so no other sampling can be taken of it. "
            "Use sampling=acquired, with R to thin its readouts."
        )
    if not acquired.fully_sampled:
        raise ConfigError(
            f"{scan.name or 'This scan'} is already undersampled (R = {acquired.acceleration:.2f}), so it cannot serve "
            "as a reference. Use sampling=acquired without R to reconstruct it as it is."
        )
    coil_images = ifft(acquired.kspace, last_axes(len(acquired.shape)))
    if scan.reference is not None:
        return coil_images, scan.reference
    return coil_images, crop_like_fastmri(root_sum_of_squares(coil_images), scan.output_shape or acquired.shape)


def undersample_by_mask(scan: Scan, make_mask: Callable[[], Tensor], noise_seed: int) -> Sampled:
    """Retrospective Cartesian undersampling. The mask is made only once the scan is known to be a full one."""
    coil_images, reference = full_scan(scan)
    acquired = scan.acquired
    assert acquired.mask is not None
    mask = acquired.mask & make_mask()
    # Separate calibration lines would hand the method more of the centre than the mask allows.
    measured = replace(acquired, kspace=acquired.kspace * mask, mask=mask, calibration=None, crop=scan.output_shape)
    return with_reference(with_noise(measured, scan.noise, noise_seed), scan, coil_images, reference)


def with_reference(measured: Measurement, scan: Scan, coil_images: Tensor, reference: Tensor) -> Sampled:
    """The measurement with its reference, unless that would be nothing but the very samples that the method gets."""
    independent = not measured.fully_sampled or scan.noise > 0 or scan.reference is not None
    return Sampled(measured, reference if independent else None, coil_images)


def with_noise(measured: Measurement, level: float, seed: int) -> Measurement:
    """With noise on its samples and calibration lines, correlated between the coils as its own is known to be."""
    if not level:
        return measured

    def noisy(kspace: Tensor, taken: Tensor | None, *stream: str) -> Tensor:
        noise = torch.view_as_complex(torch.randn(*kspace.shape, 2, generator=generator("noise", seed, *stream)))
        if (covariance := measured.noise_covariance) is not None:
            values, vectors = torch.linalg.eigh(covariance.to(noise.dtype))
            noise = torch.tensordot(vectors * (values.clamp_min(0) / values.mean()).sqrt(), noise, 1)
        return kspace + level * (noise if taken is None else noise * taken)

    lines = measured.calibration
    calibration = None if lines is None else noisy(lines, (lines != 0).any(0), "calibration")
    return replace(measured, kspace=noisy(measured.kspace, measured.mask), calibration=calibration)
