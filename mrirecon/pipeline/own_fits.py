"""`mrirecon.fit`: the fitting engine, for a lab's own method or script."""

from dataclasses import replace
from typing import Any

import torch

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Measurement
from mrirecon.core.series import Series
from mrirecon.fitting.field_fit import FieldFit
from mrirecon.fitting.fitted_field import FittedField
from mrirecon.fitting.objective import Objective
from mrirecon.fitting.parts import Parts
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.preparation import checked
from mrirecon.physics.series.data_term import SeriesTerm
from mrirecon.pipeline.own_parts import parts_of

# The schedules of siren and of nerf_radial. Without a regulariser the network is the only prior, so no auxiliary
# image may run ahead of it.
_WITH_REGULARISER, _WITHOUT = {"momentum": 0.95, "admm_penalty": 0.015}, {"momentum": 0.8, "admm_penalty": None}


def fit(
    measured: Measurement | Series,
    network: Any,
    *,
    data_term: Any = None,
    regulariser: Any = None,
    optimiser: Any = None,
    steps: int = 120,
    learning_rate: float | None = None,
    pixel_batch: int | None = 1024,
    progress: Progress = silent,
) -> FittedField:
    """Fit an implicit neural representation to a measurement, as a method gets it: normalised, and with coil maps.

    The parts are those that `reconstruct` takes; `network` may also be the `Parts` that a method is given, which
    win over the keywords. The data term is the squared error unless another is given. Without a `learning_rate`, a
    short trial chooses one.
    """
    if not isinstance(measured, Measurement | Series):
        raise DataError(f"fit takes a Measurement or a Series, not a {type(measured).__name__}.")
    if steps < 1 or (learning_rate is not None and learning_rate <= 0) or (pixel_batch is not None and pixel_batch < 1):
        raise ConfigError("steps, learning_rate and pixel_batch must be above 0.")
    parts = parts_of(None if isinstance(network, Parts) else network, data_term, regulariser, optimiser)
    if isinstance(network, Parts):
        parts = replace(parts, **{name: part for name, part in vars(network).items() if part is not None})
    if parts.network is None:
        raise ConfigError('fit needs a network: a torch module, its class, "hash_grid" or "pixels".')
    schedule: dict[str, Any] = _WITHOUT if parts.regulariser is None else _WITH_REGULARISER
    engine = FieldFit(steps, learning_rate, 1, pixel_batch, start_path=None, weight_decay=0, parts=parts, **schedule)
    with torch.inference_mode(False), torch.no_grad():
        field = engine.network_for(measured.shape, NotImplemented)
        data = SeriesTerm(measured.mapped(checked)) if isinstance(measured, Series) else DataTerm(checked(measured))
        engine.fit(field, Objective(data), False, progress)
    if isinstance(measured, Series):
        times = None if measured.times is None else tuple(measured.times)
        return FittedField(field, 1.0, measured.shape, times, is_series=True)
    return FittedField(field, 1.0, measured.shape)
