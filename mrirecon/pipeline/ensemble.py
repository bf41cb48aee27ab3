"""Ensembles, `method.ensemble`: the mean of independent fits, and their spread as a measure of uncertainty."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch

from mrirecon.core.method import Method, Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.series import Series
from mrirecon.networks.fields import Field
from mrirecon.networks.plain_fields import MeanField
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.pipeline.own_parts import redrawing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ensemble:
    """An ensemble: fits that agree on the samples, and each fill the rest in its own way. The first is the single fit.

    Coil images are averaged, since a fit that finds its own maps shares the phase between them and the image at will.
    """

    method: Method
    size: int

    @property
    def needs(self) -> Needs:
        return self.method.needs

    def reconstruct(self, measured: Measurement | Series, progress: Progress) -> Reconstruction:
        seed, total, magnitudes, fields = torch.initial_seed(), torch.zeros(()), [], []
        for member in range(self.size):

            def report(done: int, steps: int, loss: float | None, before: int = member) -> None:
                progress(before * steps + done, self.size * steps, loss)

            with seeded("member", seed, member) if member else nullcontext(), redrawing(member > 0):
                found = self.method.reconstruct(measured, report)
            if member == 1 and torch.equal(found.of_coils(), total):
                log.warning("Nothing in this fit is random, so method.ensemble changes nothing and gives no spread.")
                return found
            total = total + found.of_coils()
            magnitudes.append(root_sum_of_squares(found.of_coils()))
            fields += [found.field] if isinstance(found.field, Field) else []
        coil_images = total / self.size
        return Reconstruction(
            image=combine_without_maps(coil_images) if found.maps is None else (found.maps.conj() * coil_images).sum(0),
            maps=found.maps,
            coil_images=coil_images,
            field=MeanField(fields) if fields and self.needs.field else None,
            details=found.details,
            spread=torch.stack(magnitudes).std(0),
        )


def with_ensemble(method: Any) -> Method:
    """An ensemble of `method`, if its settings ask for one. One joined to a prior holds those in `method`."""
    size = getattr(getattr(method, "method", method), "ensemble", 1)
    return Ensemble(method, size) if size > 1 else method
