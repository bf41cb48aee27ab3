"""An implicit neural representation of k-space: the radial NeRF paper's baseline INK."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.core.kinds import Count, Fraction, Positive
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import draws_on
from mrirecon.fitting.field_fit import Fitted, radial_nerf_design
from mrirecon.fitting.loop import PlainFit
from mrirecon.networks.fields import MlpDesign, MlpField, PointField
from mrirecon.optimisers.groups import mlp_group
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.fourier import fft, ifft, resize
from mrirecon.physics.interpolation import grid_coordinates
from mrirecon.physics.noise import sample_radii
from mrirecon.physics.nufft import Nufft
from mrirecon.physics.operators import DataTerm, NonCartesianFourier
from mrirecon.physics.solvers import conjugate_gradient, solve

# Chosen by trial.
_CENTRE_RADIUS = 0.01  # added to each radius, so that the sample at the centre is drawn too
_FINAL_RATE = 0.02  # of the peak learning rate
# With a Gaussian encoding: hidden layers, features, and the image's side over the spread of their frequencies.
_RELU_LAYERS, _RELU_FEATURES, _RELU_DIVISOR = 2, 256, 8
_SINE_LAYERS, _SINE_FEATURES, _SINE_DIVISOR = 4, 128, 18
_RING_WIDTH, _RING_GROWTH = 0.7, 0.15  # the envelope's smoothing at the centre, in rings, and its growth with each ring


@dataclass(frozen=True)
class KspaceInr(Fitted):
    """A k-space INR: fit the spokes as a function of k, read it on the Cartesian grid, and take the inverse FFT.

    k-space spans four orders of magnitude, so the network learns the samples divided by a power of their mean size at
    each radius.

    Attributes:
        subdivision: points for each sample along a spoke. A spoke is band-limited, so it is known between its samples.
        reach: the distance from the nearest sample, in cycles, at which the function has faded to zero.
    """

    needs: ClassVar[Needs] = Needs(sampling="radial", maps=False, volumes=False, off_resonance=False)

    network: Literal["sine", "gaussian", "relu", "pixels"]
    optimiser: Literal["adam", "soap"]
    batch_size: Count
    width: Count
    bands: Count
    envelope_power: Fraction
    subdivision: Count
    reach: Positive | None
    mixed_precision: bool

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        measured = _subdivided(measured, self.subdivision)
        assert measured.trajectory is not None
        positions, radii = measured.trajectory.flatten(0, 1), sample_radii(measured).flatten()
        samples, grid = measured.kspace.flatten(1).T, grid_coordinates(measured.shape)
        envelope = _Envelope(radii, samples, max(measured.shape) // 2, self.envelope_power)
        grid_radii, sizes = grid.norm(dim=-1).float().to(measured.device), envelope(radii)
        importance = sizes * (radii + _CENTRE_RADIUS).sqrt()  # a sample counts by its size and the area around it
        kept = (grid_radii <= radii.max()).float()
        if self.reach is not None:
            kept = kept * _nearness(grid * grid.new_tensor(measured.shape) / 2, positions, self.reach)
        if self.is_control:
            kspace = _least_squares(positions, samples, importance / sizes**2, measured.shape, self.steps, progress)
            return from_coil_images(ifft(kspace * kept))
        shape = (measured.coils, *measured.shape)
        network = self.network_for(shape, lambda: self._field(shape), columns=True).to(measured.device)
        assert isinstance(network, PointField)
        inputs, values = network.encode(positions / positions.new_tensor(measured.shape) * 2), samples / sizes[:, None]
        importance, scale = importance.to(draws_on(inputs.device)), envelope(grid_radii)
        error, regulariser = self.parts.data_term or _mean_square, self.parts.regulariser

        def coil_images() -> Tensor:
            return ifft(network.draw() * scale * kept)

        def draw(_: int) -> None:
            fit.carried["batch"] = torch.multinomial(importance, self.batch_size, replacement=True).to(inputs.device)

        def loss(_: int) -> Tensor:
            value = error(network.decode(inputs[fit.carried["batch"]]).T, values[fit.carried["batch"]].T)
            return value + self.parts.strength * sum(map(regulariser, coil_images())) if regulariser else value

        group = mlp_group(_FINAL_RATE, self.optimiser)
        group = self.optimised(group, network, lambda: fft(DataTerm(measured).zero_filled_coils) / scale)
        fit = PlainFit(network, [group], loss, self.steps, draw)
        return self.finished(fit, lambda: from_coil_images(coil_images()), progress)

    def _field(self, shape: tuple[int, ...]) -> MlpField:
        """One output for each coil. Here a wave's frequency is a position in the image, and each layer adds some up."""
        side = max(shape[1:])
        if self.network == "relu":
            design = MlpDesign(
                shape,
                self.width,
                _RELU_LAYERS,
                activation="relu",
                encoding="gaussian",
                features=_RELU_FEATURES,
                scale=side / _RELU_DIVISOR,
            )
        elif self.network == "gaussian":
            design = MlpDesign(
                shape,
                self.width,
                _SINE_LAYERS,
                activation="sine",
                encoding="gaussian",
                features=_SINE_FEATURES,
                scale=side / _SINE_DIVISOR,
            )
        else:
            design = radial_nerf_design(shape, self.width, self.bands, self.mixed_precision)
        field = MlpField(replace(design, columns=True, mixed_precision=self.mixed_precision))
        if design.activation == "sine":
            field.start_at_zero()
        return field


def _mean_square(predicted: Tensor, measured: Tensor) -> Tensor:
    return torch.view_as_real(predicted - measured).square().mean()


def _least_squares(
    positions: Tensor, samples: Tensor, weights: Tensor, shape: tuple[int, ...], steps: int, progress: Progress
) -> Tensor:
    """The control: the same weighted error over each coil's free pixels, as Cartesian k-space."""
    fourier = NonCartesianFourier(Nufft(positions, shape), weights / weights.mean())
    estimates = conjugate_gradient(fourier.normal, fourier.adjoint(samples.T * weights / weights.mean()))
    return fft(solve(estimates, steps, progress))


def _subdivided(measured: Measurement, parts: int) -> Measurement:
    """By Fourier interpolation of each spoke and its mirror image, which joins its two ends without a jump."""
    assert measured.trajectory is not None
    samples = measured.kspace.shape[-1]
    if parts == 1 or samples < 3:
        return measured
    there_and_back = torch.cat([measured.kspace, measured.kspace.flip(-1)[..., 1:-1]], -1)
    projections = torch.fft.fftshift(torch.fft.ifft(there_and_back), -1)
    padded = resize(projections, [parts * there_and_back.shape[-1]])
    count = parts * (samples - 1) + 1
    positions = torch.nn.functional.interpolate(measured.trajectory.mT, count, mode="linear", align_corners=True)
    return replace(
        measured, kspace=torch.fft.fft(torch.fft.ifftshift(padded, -1))[..., :count], trajectory=positions.mT
    )


def _nearness(cells: Tensor, positions: Tensor, reach: float) -> Tensor:
    """1 near a sample, falling to 0 over the last cycle before `reach`. Values further apart are hardly correlated."""
    from scipy.spatial import KDTree

    distances, _ = KDTree(positions.cpu().numpy()).query(cells.numpy(), distance_upper_bound=reach)
    return (reach - torch.as_tensor(distances)).clamp(0, 1).to(positions)


class _Envelope:
    """The samples' root mean square as a smooth function of the radius, to a `power`."""

    def __init__(self, radii: Tensor, samples: Tensor, rings: int, power: float) -> None:
        self.rings = rings
        centres = torch.arange(rings + 2, device=radii.device)[:, None]
        nearness = torch.exp(-(((radii * rings - centres) / (_RING_WIDTH + _RING_GROWTH * centres)) ** 2)) + 1e-20
        self.logarithms = (nearness @ samples.abs().square().mean(1) / nearness.sum(1) + 1e-20).log() / 2 * power

    def __call__(self, radii: Tensor) -> Tensor:
        position = (radii * self.rings).clamp_max(self.rings)
        below = position.long()
        return torch.lerp(self.logarithms[below], self.logarithms[below + 1], position - below).exp()
