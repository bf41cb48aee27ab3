"""Hold-out validation, `holdout=score` and `holdout=tune`: any method, judged by samples that it was not given."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

from mrirecon.core.errors import ReconstructionError
from mrirecon.core.method import Method, Needs
from mrirecon.core.progress import Progress, silent
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.core.seeding import seeded
from mrirecon.core.series import Series
from mrirecon.fitting.field_fit import Fitted
from mrirecon.physics.holdout import Holdout, SeriesHoldout, best_octaves, hold_out, hold_out_lines, hold_out_series
from mrirecon.pipeline.ensemble import Ensemble
from mrirecon.pipeline.own_methods import OwnMethod
from mrirecon.pipeline.pretrained import GivenPrior

log = logging.getLogger(__name__)

_SEED = 1  # the same in every run, but not that of method=auto, whose own check needs other samples


@dataclass(frozen=True)
class Validated:
    """A method with hold-out validation: trial fits go without the held-out samples, and the result has them all.

    Attributes:
        tune: whether to search for the factor on the method's regularisation that predicts those samples best.
        trials: where the trial fits report their steps, so that the scan's curve is that of the last fit alone.
    """

    name: str
    method: Method
    tune: bool
    seed: int
    trials: Progress = silent

    @property
    def needs(self) -> Needs:
        return self.method.needs

    def reconstruct(self, measured: Measurement | Series, progress: Progress) -> Reconstruction:
        holdout: Holdout | SeriesHoldout | None
        if isinstance(measured, Series):
            holdout = hold_out_series(measured, _SEED)
        else:
            holdout = hold_out_lines(measured, self.name) if self.needs.equispaced else hold_out(measured, _SEED)
        if holdout is None:
            spare = "samples outside its centre"
            if self.needs.equispaced:
                spare = "calibration lines between its equispaced ones"
            raise ReconstructionError(f"This scan has too few {spare} to hold some out. Set holdout=none.")

        def fit(samples: Measurement | Series, octaves: float, report: Progress) -> Reconstruction:
            with seeded("method", self.seed):  # so that trials differ by their weight alone
                return _scaled(self.method, 2**octaves).reconstruct(samples, report)

        def error(octaves: float) -> float:
            value = holdout.error(fit(holdout.kept, octaves, self.trials).of_coils())
            if not math.isfinite(value):
                raise ReconstructionError(f"method={self.name} diverged on this scan. Lower its learning rate.")
            return value

        octaves, least = best_octaves(error) if self.tune else (0, error(0))
        chosen = {"weight_factor": 2**octaves} if self.tune else {}
        if self.tune:
            log.info(f"The held-out samples chose {2**octaves:.3g} times the regularisation weight.")
        found = fit(measured, octaves, progress)
        return replace(found, details=found.details | chosen | {"holdout_error": least})


def why_not_tunable(name: str, method: Method) -> str | None:
    keys = method.needs.weights
    if isinstance(method, Fitted) and method.parts.regulariser is not None:
        return None
    if not keys:
        own = " Or name its weights in the class, as in: tunable = ('weight',)" if isinstance(method, OwnMethod) else ""
        return f"method={name} has no regularisation weight to tune. Use holdout=score.{own}"
    if not any(getattr(method.own if isinstance(method, OwnMethod) else method, key) for key in keys):
        return f"holdout=tune scales method.{keys[0]}, which is 0. Give it a value to start from."
    return None


def _scaled(method: Any, factor: float) -> Method:
    if isinstance(method, OwnMethod | Fitted):
        return method.scaled(factor)  # type: ignore[return-value]
    if isinstance(method, GivenPrior | Ensemble):
        return replace(method, method=_scaled(method.method, factor))  # type: ignore[arg-type]
    return replace(method, **{key: factor * getattr(method, key) for key in method.needs.weights})
