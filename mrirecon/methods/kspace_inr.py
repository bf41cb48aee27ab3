"""A coordinate network in k-space: the radial NeRF paper's baseline INK."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.config.kinds import Count, Positive, Weight
from mrirecon.methods.base import Needs, from_coil_images
from mrirecon.methods.fitting import table_three_design
from mrirecon.networks.fields import MlpDesign, MlpField, sample_grid
from mrirecon.physics.fourier import ifft
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.noise import sample_radii
from mrirecon.physics.regularisers import from_parts, to_parts
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction
from mrirecon.training.fit import fit, mlp_group


@dataclass(frozen=True)
class KspaceInr:
    """Fit the spokes as a function of k, read the function on the Cartesian grid, and take the inverse FFT.

    k-space spans four orders of magnitude, so the network learns the samples divided by their mean size at each radius.
    """

    needs: ClassVar[Needs] = Needs(sampling="radial", maps=False, volumes=False)

    network: Literal["sine", "relu", "pixels"]
    ensemble: Count
    steps: Count
    learning_rate: Positive
    optimiser: Literal["adam", "soap"]
    batch_size: Count
    width: Count
    bands: Count
    coordinate_gain: Positive
    band_gain: Weight
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        assert measured.trajectory is not None
        points = (measured.trajectory / measured.trajectory.new_tensor(measured.shape) * 2).flatten(0, 1)
        radii, samples = sample_radii(measured).flatten(), measured.kspace.flatten(1).T
        envelope = _Envelope(radii, samples, max(measured.shape) // 2)
        importance = envelope(radii) * (radii + 0.01).sqrt()  # a sample counts by its size and the area around it
        fitted = self._fit_cells if self.network == "pixels" else self._fit_network
        shape = (measured.coils, *measured.shape)
        kspace = fitted(shape, points, samples / envelope(radii)[:, None], importance, progress)
        grid_radii = grid_coordinates(measured.shape).norm(dim=-1).float().to(measured.device)
        return from_coil_images(ifft(kspace * envelope(grid_radii) * (grid_radii <= radii.max())))

    def _fit_network(
        self, shape: tuple[int, ...], points: Tensor, values: Tensor, importance: Tensor, progress: Progress
    ) -> Tensor:
        field = self._field(shape).to(points.device)
        inputs = field.encode(points)

        def loss(step: int) -> Tensor:
            batch = torch.multinomial(importance.cpu(), self.batch_size, replacement=True).to(points.device)
            return torch.view_as_real(field.decode(inputs[batch]) - values[batch]).square().mean()

        fit([mlp_group(field, self.learning_rate, 0.02, self.optimiser)], loss, self.steps, progress)
        return field.draw()

    def _fit_cells(
        self, shape: tuple[int, ...], points: Tensor, values: Tensor, importance: Tensor, progress: Progress
    ) -> Tensor:
        """The control: the same error over free cells of k-space, each of which moves by its samples' mean error."""
        cells, wanted = points.new_zeros(2 * shape[0], *shape[1:]), to_parts(values.T).flatten(0, 1)
        with torch.enable_grad():
            blank = torch.zeros_like(cells, requires_grad=True)
            spread = partial(torch.autograd.grad, sample_grid(blank, points), blank, retain_graph=True)  # the adjoint
        (totals,) = spread(importance.expand_as(wanted))
        for step in range(self.steps):
            error = wanted - sample_grid(cells, points)
            cells += spread(importance * error)[0] / totals.clamp_min(1e-20)
            progress(step + 1, self.steps, float((error.square().mean(0) * importance).sum() / importance.sum()))
        return from_parts(cells.unflatten(0, (2, -1)))

    def _field(self, shape: tuple[int, ...]) -> MlpField:
        """One output for each coil. Here the frequency of a wave is a position in the image."""
        if self.network == "relu":
            design = MlpDesign(shape, self.width, 2, "relu", "gaussian", 256, max(shape[1:]) / 8)
            return MlpField(replace(design, columns=True, mixed_precision=self.mixed_precision))
        design = table_three_design(shape, self.width, self.bands, self.mixed_precision)
        field = MlpField(replace(design, columns=True, coordinate_gain=self.coordinate_gain, band_gain=self.band_gain))
        field.start_at_zero()
        return field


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
