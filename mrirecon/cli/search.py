"""Hyperparameter search by `hydra/sweeper=optuna`, in which each trial runs as a cell of a sweep."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.types import IntervalSweep, RangeSweep
from hydra.core.utils import JobReturn, JobStatus

from mrirecon.cli.planning import combinations, plan_points, sweep_name
from mrirecon.cli.plugins import HydraPlugins
from mrirecon.cli.request import Request, parse_sweep, range_steps, sweep_values
from mrirecon.config.schema import did_you_mean
from mrirecon.core.atomic import write_text
from mrirecon.core.errors import ConfigError
from mrirecon.evaluation.metrics import METRICS
from mrirecon.experiments.cells import Plan
from mrirecon.reports.quantities import QUANTITIES

if TYPE_CHECKING:
    from mrirecon.cli.launchers import Tally
    from mrirecon.experiments.tasks import CellTask


def plan_search(request: Request) -> Plan:
    """The corners of the search space, which check it before any trial runs."""
    if request.experiment is not None:
        raise ConfigError("An experiment is a fixed table. Search with -m and method=, then give it the best settings.")
    space = _space(request)
    if not space:
        raise ConfigError("hydra/sweeper=optuna needs something to search, such as 'method.weight=interval(0,0.01)'.")
    corners = combinations({key: _ends(key, text) for key, text in request.typed.items()})
    return plan_points(request, corners, sweep_name("search", request, list(space), shown=list(space)))


def run_search(plan: Plan, request: Request, dry_run: bool) -> int:
    from mrirecon.cli.idle_keys import check_plan
    from mrirecon.cli.launchers import Tally
    from mrirecon.cli.sweep import checked_tasks, make_study, publish, summarise, without_repeats
    from mrirecon.reports.results import SEARCH_FILE
    from mrirecon.runs.folder import csv_text

    objective, corners = request.objective or "psnr", checked_tasks(plan)
    check_plan(request, plan, corners)
    own = corners[0].job.scores.wanted.get(objective, {}).get("higher_is_better")
    higher = own or objective == "sharpness" or (objective in QUANTITIES and QUANTITIES[objective].higher_is_better)
    defaults = (f"hydra.sweeper.direction={'maximize' if higher else 'minimize'}", "++hydra.sweeper.sampler.seed=0")
    is_grid = request.hydra_value("hydra/sweeper/sampler", "") == "grid"
    plugins = HydraPlugins(request, defaults[:1] if is_grid else defaults)  # no other sampler lacks a seed
    with warnings.catch_warnings(), plugins.built("sweeper", plan.folder, print) as (sweeper, settings):
        if dry_run:
            print(f"Optuna will choose {settings.n_trials} cells as it goes. Folder: {plan.folder}")
            return 0
        warnings.filterwarnings("ignore", module="optuna|hydra_plugins")
        logging.getLogger("optuna").setLevel(logging.ERROR)
        logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.CRITICAL)
        _require_storage(settings.storage)
        test_split = any(task.job.test_split for task in corners)
        trials = sweeper.sweeper.launcher = _Trials(plan, request, objective, test_split, Tally(settings.n_trials))
        try:
            sweeper.sweep([f"{key}={_for_optuna(key, text, is_grid)}" for key, text in _space(request).items()])
        except ValueError as error:
            if not trials.tally.failures:  # with failures, it is that Optuna has no best trial
                raise ConfigError(f"Optuna cannot search these values: {error}") from None
        maximise = "max" in str(settings.direction)
    if trials.scored:
        write_text(plan.folder / SEARCH_FILE, csv_text(trials.records(maximise)))
    publish(make_study(plan, without_repeats([task for task, _, _ in trials.scored])), corners[0].job)
    if trials.scored:
        task, words, value = (max if maximise else min)(trials.scored, key=lambda trial: trial[2])
        print(f"Best {objective}: {value:.6g}, with {' '.join(words)}\nIts run: {task.job.folder.path}")
    return summarise(trials.tally)


@dataclass
class _Trials:
    """A stand-in for the sweeper's launcher, so that a finished trial is read from its folder and not run again."""

    plan: Plan
    request: Request
    objective: str
    test_split: bool
    tally: Tally
    scored: list[tuple[CellTask, Sequence[str], float]] = field(default_factory=list)

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        from mrirecon.cli.launchers import run_tasks

        tasks = list(map(self._task, batch))
        run_tasks(tasks, HydraPlugins(self.request), self.plan.folder, self.tally)
        results = []
        for task, words in zip(tasks, batch, strict=True):
            result = JobReturn(status=JobStatus.COMPLETED)
            result.return_value = None  # which Optuna takes for a failed trial
            if task.finished:
                result.return_value = self._value(task.job.folder.metrics())
                self.scored.append((task, words, result.return_value))
            results.append(result)
        return results

    def records(self, maximise: bool) -> list[dict[str, Any]]:
        """The trials that ended, in their order."""
        goal = {"objective": self.objective, "direction": "maximize" if maximise else "minimize"}
        return [
            {"trial": number, **goal, "value": value, "settings": " ".join(words), "run": task.job.name}
            for number, (task, words, value) in enumerate(self.scored, 1)
        ]

    def _task(self, words: Sequence[str]) -> CellTask:
        from mrirecon.experiments.tasks import make_tasks

        chosen = {key: "null" if text == "None" else text for key, _, text in (word.partition("=") for word in words)}
        plan = plan_points(self.request, [self.request.typed | chosen], self.plan.name)
        cell = replace(plan.cells[0], row=" ".join(words), column=())
        return make_tasks(replace(plan, cells=[cell]), self.test_split)[0]

    def _value(self, metrics: dict[str, Any]) -> float:
        numbers = {key: value for key, value in metrics.items() if type(value) in (int, float)}
        if self.objective not in numbers:
            hint = did_you_mean(self.objective, numbers)
            if self.objective in METRICS:
                hint = " These scans have no reference, so use objective=holdout_error."
            raise ConfigError(
                f"objective={self.objective} is not a number in this run's metrics.json.{hint} "
                f"The choices are: {', '.join(numbers)}."
            )
        return numbers[self.objective]


def _require_storage(url: str | None) -> None:
    """Open Optuna's database before any trial. The address is not repeated, as it may hold a password."""
    if url is None:
        return
    import optuna
    import sqlalchemy

    if not sqlalchemy.__version__.startswith("1."):
        raise ConfigError(
            f"hydra.sweeper.storage does not work with SQLAlchemy {sqlalchemy.__version__}, since Hydra's sweeper "
            'needs Optuna 2. Run: pip install "SQLAlchemy<2"'
        )
    try:
        optuna.storages.get_storage(url)
    except Exception as error:
        cause = str(error.__cause__ or error).replace(str(url), "…").partition("\n")[0].rstrip(".")
        raise ConfigError(
            f"hydra.sweeper.storage cannot be opened ({cause or type(error).__name__}). Give a database such as "
            "sqlite:///search.db, in a folder that exists."
        ) from None


def _space(request: Request) -> dict[str, str]:
    return {key: text for key, text in request.typed.items() if parse_sweep(key, text)}


def _for_optuna(key: str, text: str, is_grid: bool) -> str:
    """Hydra's sweeper takes a range to rise and to hold its stop, and loses the last value of a grid's."""
    override = parse_sweep(key, text)
    if override is None or not isinstance(sweep := override.value(), RangeSweep):
        return text
    start, step, count = range_steps(key, text, sweep)
    if is_grid or sweep.shuffle:
        return f"choice({','.join(str(start + index * step) for index in range(count))})"
    low, high = sorted([start, start + (count - 1) * step])
    return f"range({low},{high},{abs(step)})"


def _ends(key: str, text: str) -> list[str]:
    override = parse_sweep(key, text)
    if override is None:
        return [text]
    if isinstance(interval := override.value(), IntervalSweep):
        return [str(interval.start), str(interval.end)]
    values = sweep_values(key, text)
    return [min(values, key=float), max(values, key=float)] if override.is_range_sweep() else values
