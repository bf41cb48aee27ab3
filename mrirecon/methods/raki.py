"""RAKI (Akçakaya et al., 2019) and residual RAKI (Zhang et al., 2022)."""

import cmath
import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.core.kinds import Count, Positive
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.watching import offer
from mrirecon.fitting.loop import PlainFit, run
from mrirecon.networks.raki import RakiNetworks
from mrirecon.optimisers.groups import mlp_group
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.equispaced import EquispacedLines, find_equispaced
from mrirecon.physics.regularisers import from_parts, to_parts

_MARGIN = 3  # readout points that the networks lose on each side


@dataclass(frozen=True)
class Raki:
    """RAKI, which is GRAPPA with a small network F in place of each kernel: minimise ‖y - F‖ on the ACS lines.

    The residual form adds a linear kernel G and minimises ‖y - G - F‖ + ‖y - G‖. The networks have no biases and the
    norms are not squared, so the scale of k-space does not matter. The control, `linear`, has no ReLUs.
    """

    needs: ClassVar[Needs] = Needs(sampling="cartesian", maps=False, several_coils=True, volumes=False, equispaced=True)

    network: Literal["cnn", "linear"]
    residual: bool
    steps: Count
    learning_rate: Positive
    final_rate: Positive
    optimiser: Literal["adam", "soap"]
    features: Count
    bottleneck: Count
    initial_spread: Positive
    turn_phase: bool
    level_patches: bool
    ensemble: Count

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        name = "residual_raki" if self.residual else "raki"
        pattern = find_equispaced(measured, name)
        step = pattern.step
        if step == 1:
            return from_coil_images(pattern.coil_images(pattern.kspace))
        pattern.require_calibration(2 * step + 1, 2 * _MARGIN + 1, name)
        sizes = (2 * measured.coils, step, self.features, self.bottleneck)
        networks = RakiNetworks(*sizes, self.residual, self.initial_spread, curved=self.network == "cnn")
        networks.to(measured.device)
        width = pattern.calibration.shape[-1] - 2 * step
        weights = _patch_weights(pattern) if self.level_patches else 1

        def loss(_: int) -> Tensor:
            block = pattern.calibration
            if self.turn_phase:
                block = block * cmath.exp(2j * math.pi * float(torch.rand(())))
            parts = to_parts(block).flatten(0, 1)[None]
            curved, straight = networks(parts, step)
            targets = torch.stack([parts[..., _MARGIN:-_MARGIN, gap : gap + width] for gap in range(1, step)], 2)
            errors = [targets - straight - curved, targets - straight][: 1 + self.residual]
            return torch.stack([(weights * error).flatten(2).norm(dim=2).sum() for error in errors]).sum()

        def result() -> Reconstruction:
            return from_coil_images(pattern.coil_images(_interpolate(networks, pattern)))

        group = mlp_group(self.final_rate, self.optimiser).of(list(networks.parameters()), self.learning_rate)
        offer(result)
        run(PlainFit(networks, [group], loss, self.steps), progress)
        return result()


def _patch_weights(pattern: EquispacedLines) -> Tensor:
    """The inverse size of each patch. Without it the few bright ones at the centre would be all that is learnt."""
    energy = pattern.calibration.abs().square().mean(0, keepdim=True)
    patches = torch.nn.functional.avg_pool2d(energy, (2 * _MARGIN + 1, 2 * pattern.step + 1), stride=1)[0]
    return (patches / patches.mean() + 1e-10).rsqrt()


def _interpolate(networks: RakiNetworks, pattern: EquispacedLines) -> Tensor:
    """All lines between the equispaced ones. k-space is padded with zeros, so that its edges are filled too."""
    lines = to_parts(pattern.kspace[..., pattern.first :: pattern.step]).flatten(0, 1)[None]
    curved, straight = networks(torch.nn.functional.pad(lines, (1, 2, _MARGIN, _MARGIN)), 1)
    gaps = from_parts((curved + straight)[0].unflatten(0, (2, -1)))
    interleaved = torch.nn.functional.pad(gaps.movedim(1, -1), (1, 0)).flatten(-2)
    return interleaved[..., pattern.step - pattern.first :][..., : pattern.kspace.shape[-1]]
