"""A dynamic implicit neural representation: the whole series as one field of (t, y, x)."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from mrirecon.core.kinds import Count, Weight
from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Reconstruction
from mrirecon.core.series import Series
from mrirecon.fitting.field_fit import FieldFit
from mrirecon.fitting.objective import Objective
from mrirecon.networks.tiles import TileDesign, TiledField
from mrirecon.physics.regularisers import total_variation
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.physics.series.noise import series_noise
from mrirecon.physics.series.regularisers import MotionVariation, low_rank_penalty

# All chosen by trial, on the series that docs/series.md names.
_FIRST_WEIGHT, _RELAXING = 0.02, 0.6  # where the weight starts, and the share of the steps in which it falls
_ROUNDING = 4  # in weights; below it a penalty is a square, which keeps a gradient step stable
_BLOCK, _KNEE = 6, 0.025
_SIDE, _FRAMES = 8, 12  # the most that a tile has
_PER_PIXEL, _PER_FRAME = 0.375, 0.25  # the first layer's frequencies; low ones in time keep it smooth between frames


@dataclass(frozen=True)
class DynamicInr(FieldFit):
    """Minimise ½‖y - FSx‖² + λ R(x) over the networks behind x(t, y, x); then data consistency.

    R has a term for each way in which a series changes: low rank for contrast, and total variation along the motion.
    """

    needs: ClassVar[Needs] = Needs(field=True, weights=("weight", "noise_weight"), series=True, single=False)

    network: Literal["tiles", "pixels"]
    width: Count
    layers: Count
    weight: Weight
    noise_weight: Weight
    motion_share: Weight
    spatial_share: Weight
    keep_measured: bool

    def reconstruct(self, series: Series, progress: Progress) -> Reconstruction:
        count = len(series)
        sides = (math.ceil(count / math.ceil(count / _FRAMES)), _SIDE, _SIDE)
        waves = (_PER_FRAME * sides[0], _PER_PIXEL * _SIDE, _PER_PIXEL * _SIDE)
        design = TileDesign(series.shape, self.width, max(self.layers - 1, 1), side=sides, frequency=waves)
        network = self.network_for(series.shape, lambda: TiledField(design))
        return self.fit(network, self.objective(SeriesTerm(series)), self.keep_measured, progress)

    def objective(self, data: SeriesTerm) -> Objective:
        final = math.hypot(self.weight, self.noise_weight * series_noise(data.measured))
        motion = MotionVariation()

        def regulariser(images: Tensor, done: float) -> Tensor:
            weight = final * max(_FIRST_WEIGHT / final, 1) ** max(1 - done / _RELAXING, 0)
            total = low_rank_penalty(images, _BLOCK, round(2 * done * self.steps), _ROUNDING * weight, _KNEE)
            if self.motion_share and data.measured.axis == "frame":
                total = total + self.motion_share * motion(images, _ROUNDING * weight)
            if self.spatial_share:
                total = total + self.spatial_share * total_variation(images, frames=True)
            return weight * total

        return Objective(data, regulariser=regulariser if final else None, carried=motion.carried)
