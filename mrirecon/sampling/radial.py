"""Radial sampling: the five schemes of the radial NeRF paper, in 2D, over the sphere and as a stack of stars."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Acceleration, Count, Weight
from mrirecon.core.readouts import full_spoke_count
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.seeding import generator
from mrirecon.physics.fourier import crop_like_fastmri, pad_like_fastmri
from mrirecon.physics.nufft import Nufft
from mrirecon.sampling.base import GOLDEN, Sampling, frame_of, full_scan, with_noise
from mrirecon.sampling.spoke_subsets import keep_spokes, nearest_spokes, require_spokes

_GOLDEN_MEANS = (0.6823278038280193, 0.4655712318767680)  # azimuth and height (Chan et al., 2009)
_SIMULATION_WIDTH = {2: 8, 3: 6}  # kernel taps; the reconstruction's NUFFT has 5, and works in single precision
_SIMULATED_AT_ONCE = 2**19  # pixels, over all coils


@dataclass(frozen=True)
class Radial(Sampling):
    """Radial spokes through the centre of k-space, such as golden-angle ones. An angle runs from axis y towards x."""

    scheme: Literal["golden", "uniform", "random", "stratified"] = "golden"
    R: Acceleration = 8.0
    angle_range: list[Weight] = field(default_factory=lambda: [0.0, 180.0])
    spokes: Count | None = None
    geometry: Literal["sphere", "stack"] = "sphere"

    def __post_init__(self) -> None:
        if len(self.angle_range) != 2 or not 0 < self.angle_range[1] - self.angle_range[0] <= 180:
            raise ConfigError(
                f"sampling.angle_range={self.angle_range} must be two rising angles in degrees, at most 180 apart, "
                "since a spoke covers both sides of the centre."
            )

    def apply(self, scan: Scan, seed: int, noise_seed: int) -> Sampled:
        """Simulate spokes through a Cartesian scan, or pick the nearest ones from a radial scan."""
        acquired, frame = scan.acquired, frame_of(scan)
        if acquired.trajectory is not None:
            wanted = self.angles(self._count(len(acquired.trajectory)), seed, frame=frame)
            return keep_spokes(scan, nearest_spokes(acquired.trajectory, wanted), noise_seed)
        return simulate_readouts(
            scan, lambda shape: self.trajectory(shape, seed, frame), noise_seed, self.geometry == "stack"
        )

    def trajectory(self, shape: tuple[int, ...], seed: int = 0, frame: int = 0) -> Tensor:
        """The trajectory `(spoke, sample, axis)`, with samples for the diagonal: ⌊√2 N⌋, or ⌊√3 N⌋ over the sphere."""
        size = shape[-1]
        on_sphere = len(shape) == 3 and self.geometry == "sphere"
        samples = int(math.sqrt(3 if on_sphere else 2) * size)
        radii = (torch.arange(samples, dtype=torch.float64) - samples // 2) * size / samples
        count = self._count(full_spoke_count(shape if on_sphere else shape[-2:]))
        angles = self.angles(count, seed, _GOLDEN_MEANS[0] if on_sphere else GOLDEN, frame)
        directions = torch.stack([angles.cos(), angles.sin()], -1)
        if on_sphere:
            heights = self._heights(count, seed, frame)[:, None]
            directions = torch.cat([heights, directions * (1 - heights**2).sqrt()], -1)
        spokes = directions[:, None] * radii[:, None]
        return (stack_along_kz(spokes, shape[0]) if len(shape) == 3 and not on_sphere else spokes).float()

    def angles(self, count: int, seed: int = 0, golden: float = GOLDEN, frame: int = 0) -> Tensor:
        """The spokes' angles in radians, by equations 43 to 47 of the paper.

        Golden angles run on from frame to frame, and uniform ones turn by a golden share of their gap.
        """
        index = torch.arange(count, dtype=torch.float64)
        random = torch.rand(count, dtype=torch.float64, generator=generator("angles", seed))
        shares = {
            "golden": (index + frame * count) * golden % 1,
            "uniform": (index + frame * GOLDEN % 1) / count,
            "random": random,
            "stratified": (index + random) / count,
        }
        start, stop = map(math.radians, self.angle_range)
        return start + (stop - start) * shares[self.scheme]

    def _heights(self, count: int, seed: int, frame: int) -> Tensor:
        """Even in [-1, 1], which is even over the sphere. With regular angles they form a Fibonacci lattice."""
        if self.scheme == "random":
            return 2 * torch.rand(count, dtype=torch.float64, generator=generator("heights", seed)) - 1
        step = _GOLDEN_MEANS[1] if self.scheme == "golden" else GOLDEN
        return 2 * (((torch.arange(count, dtype=torch.float64) + frame * count) * step + 0.5) % 1) - 1

    def _count(self, full: int) -> int:
        if self.spokes is not None:
            return require_spokes(self.spokes, f"sampling.spokes={self.spokes}", "Raise it.")
        return require_spokes(int(full / self.R), f"R={self.R:g} of {full} spokes", "Lower R.")


def stack_along_kz(readouts: Tensor, planes: int) -> Tensor:
    """A stack of stars or spirals: the same readouts at every kz."""
    heights = range(-(planes // 2), planes - planes // 2)
    return torch.cat([torch.nn.functional.pad(readouts, (1, 0), value=height) for height in heights])


def simulate_readouts(
    scan: Scan, make_trajectory: Callable[[tuple[int, ...]], Tensor], noise_seed: int, stack: bool = False
) -> Sampled:
    """Simulate readouts of a full Cartesian scan by NUFFT. Its grid is padded square or, unless a `stack`, cubic."""
    (coil_images, reference), acquired = full_scan(scan), scan.acquired
    kept = scan.output_shape or acquired.shape
    stacked = kept[:-2] if stack else ()
    shape = stacked + (max(kept[len(stacked) :]),) * (len(kept) - len(stacked))

    def reframe(images: Tensor) -> Tensor:
        return pad_like_fastmri(crop_like_fastmri(images, kept), shape)

    coil_images, trajectory = reframe(coil_images), make_trajectory(shape)
    plan = _plan if len(shape) == 2 else _plan.__wrapped__  # a 3D one is too large to keep
    nufft = plan(trajectory.double().cpu().numpy().tobytes(), tuple(trajectory.shape), shape)
    parts = coil_images.split(max(_SIMULATED_AT_ONCE // math.prod(shape), 1))
    kspace = torch.cat([nufft.forward(images.to(torch.complex128)).to(images) for images in parts])
    measured = Measurement(kspace, shape, trajectory=trajectory, crop=kept)
    measured = replace(measured, noise_covariance=acquired.noise_covariance, exact_trajectory=True)
    if acquired.maps is not None:
        measured = replace(measured, maps=reframe(acquired.maps))
    return Sampled(with_noise(measured, scan.noise, noise_seed), reference, coil_images)


@lru_cache(maxsize=2)
def _plan(points: bytes, layout: tuple[int, ...], shape: tuple[int, ...]) -> Nufft:
    """The slices of a data set mostly share their trajectory."""
    trajectory = torch.frombuffer(bytearray(points), dtype=torch.float64).view(layout)
    return Nufft(trajectory, shape, _SIMULATION_WIDTH[len(shape)])
