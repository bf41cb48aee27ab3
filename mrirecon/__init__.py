"""Reconstruction of undersampled MRI.

The names in `__all__` are the public API; every submodule is private. They are imported on first use, so that the
command line can answer before torch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mrirecon.core.errors import ConfigError, DataError, MriReconError, ReconstructionError

if TYPE_CHECKING:
    from mrirecon.api import load, reconstruct, score, undersample
    from mrirecon.core.scan import Measurement, Sampled, Scan
    from mrirecon.core.series import Series
    from mrirecon.evaluation.metrics import Scores
    from mrirecon.fitting.fitted_field import FittedField, load_field
    from mrirecon.physics.operators import DataTerm
    from mrirecon.physics.series.data_term import SeriesTerm
    from mrirecon.pipeline.own_fits import fit
    from mrirecon.pipeline.result import Result, Snapshot

__all__ = [
    "ConfigError",
    "DataError",
    "DataTerm",
    "FittedField",
    "Measurement",
    "MriReconError",
    "ReconstructionError",
    "Result",
    "Sampled",
    "Scan",
    "Scores",
    "Series",
    "SeriesTerm",
    "Snapshot",
    "fit",
    "load",
    "load_field",
    "reconstruct",
    "score",
    "undersample",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'mrirecon' has no attribute '{name}'")
    fields = "fitting.fitted_field"
    home = {
        "FittedField": fields,
        "load_field": fields,
        "DataTerm": "physics.operators",
        "SeriesTerm": "physics.series.data_term",
        "fit": "pipeline.own_fits",
    }.get(name, "api")
    return getattr(importlib.import_module(f"mrirecon.{home}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
