"""Row and column labels for any set of runs, from the fewest settings that tell them apart."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from mrirecon.config.options import PARTS
from mrirecon.config.traits import Settings, traits

SEEDS = ("seed", "sampling.seed")
_GROUP_NAMES = ("method.name", "sampling.name")
_WHICH_SCANS = ("dataset.name", "dataset.path", "dataset.slices")
_NO_EFFECT = ("output", "logger.", "export", "metrics", "roi", "vgg16_path", "coils.cache", "notes", "tags", "free.")


def is_condition(key: str) -> bool:
    """Whether a key changes the task rather than the way to solve it. Runs compete only under equal conditions."""
    return key in ("R", *SEEDS) or (key.startswith("dataset.") and key not in _WHICH_SCANS)


def label(runs: Sequence[Settings], searched: Collection[str] = ()) -> list[tuple[str, tuple[str, ...]]]:
    """The row and the parts of the column of each run, from its dotted settings.

    `searched` keys are always shown: a search varies them together, so that any one of them tells its runs apart.
    """
    runs = list(map(_without_replaced, runs))
    keys = [key for key in dict.fromkeys(key for run in runs for key in run) if not key.startswith(_NO_EFFECT)]
    shown = [key for key in keys if key.removesuffix(".name") in searched]
    columns = ["R", *(key for key in shown if is_condition(key) and key != "R")]
    columns += _telling(filter(is_condition, keys), runs, columns)
    # Each sampling has its own default for acs, which is no reason to keep them apart.
    columns += _telling(["acs"], runs, [*columns, "sampling.name"])
    columns.sort(key=lambda key: key in ("R", "acs") and _kinds(runs, [key]) > 1)  # a plot's axis comes last
    rows = [f"{group}.name" for group in ("method", *PARTS)]
    rows += [key for key in ("sampling.name", "preset") if _kinds(runs, [key]) > 1]
    rows += [key for key in shown if key not in rows + columns]
    rows += _telling(sorted(keys, key=lambda key: not key.startswith("method.")), runs, rows + columns)
    return [(", ".join(_words(run, rows, shown)), _words(run, columns, shown)) for run in runs]


def show(value: Any) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(show, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{show(item)}" for key, item in value.items()) + "}"
    if isinstance(value, bool) or value is None:
        return "null" if value is None else str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _without_replaced(run: Settings) -> Settings:
    """So that a row of `network=gabor` does not name the method's own network too. Given images go by their label."""
    if traits(run["method.name"]).get("given_images") and run["method.label"]:
        return {key: value for key, value in run.items() if key not in ("method.label", "method.path")} | {
            "method.name": run["method.label"]
        }
    replaced = {f"method.{group}" for group in PARTS if f"{group}.name" in run}
    return {key: value for key, value in run.items() if key not in replaced}


def _telling(keys: Iterable[str], runs: Sequence[Settings], known: list[str]) -> list[str]:
    """Those keys that each tell apart some runs which the keys before them do not."""
    chosen: list[str] = []
    kinds = _kinds(runs, known)
    for key in keys:
        if (more := _kinds(runs, [*known, *chosen, key])) > kinds:
            chosen, kinds = [*chosen, key], more
    return chosen


def _kinds(runs: Sequence[Settings], keys: Sequence[str]) -> int:
    return len({tuple(repr(run.get(key)) for key in keys) for run in runs})


def _words(run: Settings, keys: Sequence[str], even_if_null: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        run[key]
        if key in _GROUP_NAMES
        else f"{key.removeprefix('method.').removesuffix('.name').strip('_')}={show(run[key])}"
        for key in keys
        if run.get(key) is not None or (key in run and key in even_if_null)
    )
