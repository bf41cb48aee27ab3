"""Scan-specific SIREN (Feng et al., 2023): an implicit neural representation for parallel imaging."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.descent import Objective
from mrirecon.fitting.field_fit import SplitFieldFit, relaxing
from mrirecon.networks.fields import MlpDesign, MlpField
from mrirecon.networks.plain_fields import PixelField
from mrirecon.physics.data_consistency import data_consistency
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets, total_variation

_FIRST_W0_SIZE = 256  # the image size at which first_w0 is stated
# All chosen by trial, for an image of brightness 1.
_WIDE_SHARE = 0.1  # of the largest error; momentum makes a whole step of that
_LEAST_NOISE_DIVISOR = 100  # L1 is smoothed as if the noise were at least the brightness over this
_KNEE = 0.1  # wavelet coefficients above this are penalised by their logarithm


@dataclass(frozen=True)
class SirenPair:
    """The pair of SIREN networks and the loss, which SIREN and IMJENSE share."""

    layers: Count
    width: Count
    w0: Positive
    first_w0: Positive | None
    activation: Literal["sine", "relu"]
    data_term: Literal["mean_l1", "l1", "l2"]
    rounding: Positive
    widen_rounding: bool
    regulariser: Literal["tv", "wavelet"]
    tv_weight: Weight
    noise_weight: Weight
    keep_measured: bool
    mixed_precision: bool

    def siren_pair(self, shape: tuple[int, ...]) -> MlpField:
        """One network for the real part and one for the imaginary. `layers` counts the output layer."""
        design = MlpDesign(
            shape,
            self.width,
            max(self.layers - 1, 1),
            self.activation,
            scale=1.0 if self.first_w0 is None else self.first_w0 * max(shape) / _FIRST_W0_SIZE / self.w0,
            frequency=self.w0,
            separate=True,
            mixed_precision=self.mixed_precision,
        )
        return MlpField(design)

    def objective(self, data: DataTerm) -> Callable[[Tensor, Tensor, float], Tensor]:
        """The loss of an image, its coil images, and the share of the steps that lies behind."""
        weight = regularisation_weight(data.measured, self.tv_weight, self.noise_weight) if self.tv_weight else 0
        pixels, last = math.prod(data.measured.shape), self._rounding(data)
        sparsity = self._sparsity()

        def loss(image: Tensor, coil_images: Tensor, done: float) -> Tensor:
            penalty = sparsity(image)
            if self.data_term == "mean_l1":  # the authors' scale: two means, and an FFT that is not normalised
                error = math.sqrt(pixels) * torch.view_as_real(data.residual(coil_images)).abs().mean()
                return error + weight * penalty / pixels
            if self.data_term == "l1":  # rounded off within the noise, and scaled to be the squared error there
                squares = torch.view_as_real(data.residual(coil_images)).square().sum(-1)
                rounding = _widened(last, squares.detach(), done) if self.widen_rounding else last
                error = rounding * ((squares + rounding**2).sqrt() - rounding).sum()
            else:
                error = data.of_coil_images(coil_images)
            return error + relaxing(done) * weight * penalty

        return loss

    def step_length(self, data: DataTerm) -> float:
        """The step length for that loss. The plain L1 norm is taken to curve as if it were rounded off."""
        measured, step = data.measured, 1 / data.largest_eigenvalue
        if self.data_term != "mean_l1":
            return step
        samples = measured.kspace[0].numel() if measured.mask is None else int(measured.mask.sum())
        return step * self._rounding(data) * 2 * measured.coils * samples / math.sqrt(math.prod(measured.shape))

    def _rounding(self, data: DataTerm) -> float:
        return regularisation_weight(data.measured, self.rounding / _LEAST_NOISE_DIVISOR, self.rounding)

    def _sparsity(self) -> Callable[[Tensor], Tensor]:
        if self.regulariser == "wavelet":
            return partial(Wavelets("haar", 3).penalty, knee=_KNEE)
        return partial(total_variation, isotropic=self.data_term != "mean_l1")


def _widened(rounding: float, squares: Tensor, done: float) -> Tensor:
    """A step moves a sample by no more than the rounding, so the bright centre of k-space would take hundreds.

    The rounding therefore follows the largest error for half of the fit, and then comes down to its own value.
    """
    wide = (squares.max().sqrt() * _WIDE_SHARE).clamp_min(rounding)
    return rounding * (wide / rounding) ** min(2 * (1 - done), 1)


@dataclass(frozen=True)
class Siren(SirenPair, SplitFieldFit):
    """SIREN: minimise ‖y - FSx‖₁ + λ TV(x) over the networks behind x, with fixed maps S; then data consistency."""

    needs: ClassVar[Needs] = Needs(volumes=False, field=True, weights=("tv_weight", "noise_weight"))

    network: Literal["siren", "pixels"]
    anatomy: Literal["brain", "knee"]

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        data = DataTerm(measured)
        field = PixelField(measured.shape) if self.network == "pixels" else self.siren_pair(measured.shape)
        field, objective = field.to(measured.device), self.objective(data)

        def loss(image: Tensor, done: float) -> Tensor:
            return objective(image, data.operator.expand(image), done)

        self.fit_from(data.zero_filled, field, Objective(loss, self.step_length(data)), progress)
        return data_consistency(data, field.draw(), self.keep_measured, field)
