"""Scan-specific SIREN (Feng et al., 2023): an implicit neural representation for parallel imaging."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

from mrirecon.core.kinds import Count, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.fitting.field_fit import SplitFieldFit
from mrirecon.fitting.objective import Objective, mean_l1, smooth_l1, weighted
from mrirecon.networks.fields import Field, MlpDesign, MlpField
from mrirecon.networks.tiles import TileDesign, TiledField
from mrirecon.physics.noise import regularisation_weight
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.regularisers import Wavelets, total_variation

_FIRST_W0_SIZE = 256  # the image size at which first_w0 is stated
# All chosen by trial, for an image of brightness 1.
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

    def sine_networks(self, shape: tuple[int, ...], tiled: bool) -> Field:
        """One for the real part and one for the imaginary, or one for each tile. `layers` counts the output layer."""
        depth = max(self.layers - 1, 1)
        if tiled:
            return TiledField(TileDesign(shape, self.width, depth, self.activation))
        scale = 1.0 if self.first_w0 is None else self.first_w0 * max(shape) / _FIRST_W0_SIZE / self.w0
        design = MlpDesign(shape, self.width, depth, self.activation, scale=scale, frequency=self.w0, separate=True)
        return MlpField(replace(design, mixed_precision=self.mixed_precision))

    def objective(self, data: DataTerm) -> Objective:
        """‖y - FSx‖₁ + λ TV(x)."""
        measured, pixels = data.measured, math.prod(data.measured.shape)
        weight = regularisation_weight(measured, self.tv_weight, self.noise_weight) if self.tv_weight else 0
        rounding = regularisation_weight(measured, self.rounding / _LEAST_NOISE_DIVISOR, self.rounding)
        sparsity = partial(total_variation, isotropic=self.data_term != "mean_l1")
        sparsity = partial(Wavelets("haar", 3).penalty, knee=_KNEE) if self.regulariser == "wavelet" else sparsity
        if self.data_term == "mean_l1":  # the plain L1 norm is taken to curve as if it were rounded off
            step = rounding * 2 * data.samples.numel() / math.sqrt(pixels) / data.largest_eigenvalue
            return Objective(data, mean_l1(data), weighted(sparsity, weight / pixels, relaxing=False), step)
        error = smooth_l1(data, rounding, self.widen_rounding) if self.data_term == "l1" else None
        return Objective(data, error, weighted(sparsity, weight))


@dataclass(frozen=True)
class Siren(SirenPair, SplitFieldFit):
    """SIREN: minimise ‖y - FSx‖₁ + λ TV(x) over the networks behind x, with fixed maps S; then data consistency."""

    needs: ClassVar[Needs] = Needs(volumes=False, field=True, weights=("tv_weight", "noise_weight"))

    network: Literal["tiles", "siren", "pixels"]
    anatomy: Literal["brain", "knee"]

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        network = self.network_for(measured.shape, lambda: self.sine_networks(measured.shape, self.network == "tiles"))
        return self.fit(network, self.objective(DataTerm(measured)), self.keep_measured, progress)
