"""RAKI (Akçakaya et al., 2019) and residual RAKI (Zhang et al., 2022)."""

import cmath
import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.config.kinds import Count, Positive, Weight
from mrirecon.methods.base import Needs, from_coil_images
from mrirecon.networks.raki import RakiNetworks
from mrirecon.physics.comb import Comb, find_comb
from mrirecon.physics.noise import noise_level
from mrirecon.physics.regularisers import from_parts, to_parts
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.fit import fit, mlp_group

_MARGIN = 3  # readout points that the networks lose on each side


@dataclass(frozen=True)
class Raki:
    """GRAPPA with a small network F in place of each kernel: minimise ‖y - F‖ on the calibration region.

    The residual form adds a linear kernel G and minimises ‖y - G - F‖ + ‖y - G‖. The networks have no biases and the
    norms are not squared, so the scale of k-space does not matter.
    """

    needs: ClassVar[Needs] = Needs(sampling="cartesian", maps=False, several_coils=True, volumes=False, comb=True)

    residual: bool
    steps: Count
    learning_rate: Positive
    final_rate: Positive
    optimiser: Literal["adam", "soap"]
    features: Count
    bottleneck: Count
    initial_spread: Positive
    linear_start: bool
    turn_phase: bool
    noise_weight: Weight
    ensemble: Count

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        name = "residual_raki" if self.residual else "raki"
        comb = find_comb(measured, name)
        step = comb.step
        if step == 1:
            return from_coil_images(comb.coil_images(comb.kspace))
        comb.require_calibration(2 * step + 1, 2 * _MARGIN + 1, name)
        networks = RakiNetworks(
            2 * measured.coils, step, self.features, self.bottleneck, self.residual, self.initial_spread
        )
        networks.to(measured.device)
        if self.linear_start:
            networks.pair_units()
        width, noise = comb.calibration.shape[-1] - 2 * step, self.noise_weight * noise_level(measured)

        def loss(_: int) -> Tensor:
            block = comb.calibration
            if self.turn_phase:
                block = block * cmath.exp(2j * math.pi * float(torch.rand(())))
            sources = block + noise * torch.randn(block.shape, dtype=block.dtype).to(block.device) if noise else block
            curved, straight = networks(to_parts(sources).flatten(0, 1)[None], step)
            known = to_parts(block).flatten(0, 1)[None, :, _MARGIN:-_MARGIN]
            targets = torch.stack([known[..., gap : gap + width] for gap in range(1, step)], 2)
            errors = [targets - straight - curved, targets - straight][: 1 + self.residual]
            return torch.stack([error.flatten(2).norm(dim=2).sum() for error in errors]).sum()

        fit([mlp_group(networks, self.learning_rate, self.final_rate, self.optimiser)], loss, self.steps, progress)
        return from_coil_images(comb.coil_images(_interpolate(networks, comb)))


def _interpolate(networks: RakiNetworks, comb: Comb) -> Tensor:
    """All lines between those of the comb. k-space is padded with zeros, so that its edges are filled too."""
    lines = to_parts(comb.kspace[..., comb.first :: comb.step]).flatten(0, 1)[None]
    curved, straight = networks(torch.nn.functional.pad(lines, (1, 2, _MARGIN, _MARGIN)), 1)
    gaps = from_parts((curved + straight)[0].unflatten(0, (2, -1)))
    interleaved = torch.nn.functional.pad(gaps.movedim(1, -1), (1, 0)).flatten(-2)
    return interleaved[..., comb.step - comb.first :][..., : comb.kspace.shape[-1]]
