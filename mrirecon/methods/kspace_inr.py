"""A coordinate network in k-space: the radial NeRF paper's baseline INK."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.config.kinds import Count, Positive
from mrirecon.methods.base import Needs, from_coil_images
from mrirecon.methods.fitting import table_three_design
from mrirecon.networks.fields import MlpDesign, MlpField
from mrirecon.physics.fourier import ifft
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.noise import sample_radii
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.fit import fit, mlp_group


@dataclass(frozen=True)
class KspaceInr:
    """Fit the spokes as a function of k, read the function on the Cartesian grid, and take the inverse FFT.

    k-space spans four orders of magnitude, so the network learns the samples divided by their mean size at each radius.
    """

    needs: ClassVar[Needs] = Needs(sampling="radial", maps=False, volumes=False)

    network: Literal["relu", "sine"]
    steps: Count
    learning_rate: Positive
    optimiser: Literal["adam", "soap"]
    batch_size: Count
    width: Count
    bands: Count
    ensemble: Count
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        assert measured.trajectory is not None
        shape = (measured.coils, *measured.shape)
        field = self._field(shape).to(measured.device)
        points = (measured.trajectory / measured.trajectory.new_tensor(measured.shape) * 2).flatten(0, 1)
        radii, samples = sample_radii(measured).flatten(), measured.kspace.flatten(1).T
        envelope = _Envelope(radii, samples, max(measured.shape) // 2)
        inputs, sizes = field.encode(points), envelope(radii)[:, None]
        importance = envelope(radii) * (radii + 0.01).sqrt()  # a sample counts by its size and the area around it

        def loss(step: int) -> Tensor:
            batch = torch.multinomial(importance.cpu(), self.batch_size, replacement=True).to(measured.device)
            return torch.view_as_real(field.decode(inputs[batch]) - samples[batch] / sizes[batch]).square().mean()

        fit([mlp_group(field, self.learning_rate, 0.02, self.optimiser)], loss, self.steps, progress)
        grid_radii = grid_coordinates(measured.shape).norm(dim=-1).float().to(measured.device)
        return from_coil_images(ifft(field.draw() * envelope(grid_radii) * (grid_radii <= radii.max())))

    def _field(self, shape: tuple[int, ...]) -> MlpField:
        """One output for each coil. Here a Fourier feature's frequency is a position in the image."""
        if self.network == "sine":
            design = table_three_design(shape, self.width, self.bands, self.mixed_precision)
            field = MlpField(replace(design, columns=True))
            field.start_at_zero()
            return field
        spread = max(shape[1:]) / 8
        return MlpField(
            MlpDesign(
                shape,
                self.width,
                2,
                "relu",
                "gaussian",
                256,
                spread,
                columns=True,
                mixed_precision=self.mixed_precision,
            )
        )


class _Envelope:
    """The samples' root mean square as a smooth function of the radius."""

    def __init__(self, radii: Tensor, samples: Tensor, rings: int) -> None:
        self.rings = rings
        centres = torch.arange(rings + 2, device=radii.device)[:, None]
        nearness = torch.exp(-(((radii * rings - centres) / (0.7 + 0.15 * centres)) ** 2)) + 1e-20
        self.logarithms = (nearness @ samples.abs().square().mean(1) / nearness.sum(1) + 1e-20).log() / 2

    def __call__(self, radii: Tensor) -> Tensor:
        position = (radii * self.rings).clamp_max(self.rings)
        below = position.long()
        return torch.lerp(self.logarithms[below], self.logarithms[below + 1], position - below).exp()
