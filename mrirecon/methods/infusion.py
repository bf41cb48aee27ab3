"""INFusion (Arefeen et al., 2024): an implicit neural representation regularised by a diffusion prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from mrirecon.core.devices import upload
from mrirecon.core.kinds import Count, Fraction, Positive, Weight
from mrirecon.core.method import Needs
from mrirecon.core.precision import mixed_precision
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.methods.diffusion_prior import DiffusionPrior
from mrirecon.methods.inr import FourierFeatureFit
from mrirecon.methods.with_prior import ASSETS, WithPrior
from mrirecon.networks.diffusion import Denoiser, euler, heun, resample
from mrirecon.networks.image_layers import to_channels
from mrirecon.networks.lpips import load_lpips
from mrirecon.physics.noise import regularisation_weight

_LEAST_LEVEL = 1e-3  # a geometric fall cannot end at 0
_WHOLE_STEP = 0.5  # the weight at which one visit moves a slice about as far as its sample


@dataclass(frozen=True)
class Infusion(FourierFeatureFit, WithPrior):
    """INFusion: each step adds noise to slices of the image, the prior samples clean ones from there, and the distance
    to those samples joins the loss. The least noise level and the weight of the distance both fall as the fit goes on.
    """

    needs: ClassVar[Needs] = Needs(field=True, weights=("prior_weight",))
    trainers: ClassVar[tuple[str, ...]] = ("diffusion_prior",)

    prior: Literal["wide", "heads"]
    prior_weight: Weight
    final_weight: Fraction
    distance: Literal["squared", "lpips"]
    backbone: str | None
    first_level: Positive
    last_level: Weight
    last_level_per_noise: Weight
    levels: Literal["paper", "annealed"]
    added_noise: Fraction
    sampler: Literal["euler", "heun"]
    sampler_steps: Count
    prior_slices: Count

    def shipped_prior(self) -> Path:
        return ASSETS / {"wide": "prior.pt", "heads": "prior_heads.pt"}[self.prior]

    def prior_network(self, stored: dict[str, Any]) -> Denoiser:
        trained = stored["config"]["method"]
        return DiffusionPrior(**{item.name: trained[item.name] for item in fields(DiffusionPrior)}).network(1)

    def other_weights(self) -> dict[str, Path | None]:
        return {"backbone": Path(self.backbone).expanduser() if self.backbone else None}

    def reconstruct_with(
        self, prior: Denoiser, measured: Measurement, progress: Progress, hints: Sequence[Any] = ()
    ) -> Reconstruction:
        distance, sampler = self._distance(measured.device), euler if self.sampler == "euler" else heun
        # A heavy weight stalls the weak directions that several coils add. An annealed fit therefore ends with less
        # weight at a higher level, which keeps the prior's strength, weight × level².
        coils = measured.coils if self.levels == "annealed" else 1
        last_level = regularisation_weight(measured, self.last_level, self.last_level_per_noise) * coils**0.5
        random = torch.Generator().manual_seed(torch.initial_seed())

        def prior_loss(image: Tensor, done: float) -> Tensor:
            slices = image.reshape(-1, *image.shape[-2:])
            if self.form == "hybrid":
                chosen = torch.randperm(len(slices), generator=random)[: self.prior_slices]
                slices = slices[upload(chosen, image.device)] if len(slices) > 1 else slices
            level, current = self._level(done, last_level, random), to_channels(slices)
            with torch.no_grad(), mixed_precision(image.device, self.mixed_precision):
                sample = torch.cat(
                    [
                        resample(prior, part, level, self.sampler_steps, random, sampler, self.added_noise)
                        for part in current.split(4)
                    ]
                )
            weight = self._weight(done, coils, image.numel() / slices.numel())
            return weight * slices.numel() * distance(current, sample)

        objective = replace(
            self.objective(measured), prior=prior_loss if self.prior_weight else None, generators=[random]
        )
        return self.minimise(objective, progress)

    def _weight(self, done: float, coils: int, stands_for: float) -> float:
        """Each slice seen `stands_for` several. But momentum on a free image overshoots with more than a whole step."""
        weight = self.prior_weight * self.final_weight**done / coils ** ((1 + done) / 2)
        return (
            min(weight * stands_for, max(weight, _WHOLE_STEP))
            if self.coupling or self.pixel_batch
            else weight * stands_for
        )

    def _level(self, done: float, last: float, random: torch.Generator) -> float:
        """The paper draws between a floor that falls linearly and the first level. Annealed levels follow the floor."""
        share = float(torch.rand((), generator=random))
        if self.levels == "paper":
            floor = self.first_level + done * (last - self.first_level)
            return floor + share * (self.first_level - floor)
        return self.first_level * (max(last, _LEAST_LEVEL) / self.first_level) ** done * (1 + share / 2)

    def _distance(self, device: torch.device) -> Callable[[Tensor, Tensor], Tensor]:
        if self.distance == "squared":
            return lambda first, second: (first - second).square().mean()
        lpips = load_lpips(None if self.backbone is None else Path(self.backbone).expanduser()).to(device)

        def with_third_channel(images: Tensor) -> Tensor:
            return torch.nn.functional.pad(images, (0, 0, 0, 0, 0, 1))

        return lambda first, second: lpips(with_third_channel(first), with_third_channel(second)).mean()
