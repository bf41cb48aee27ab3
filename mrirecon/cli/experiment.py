"""`experiment=`: a paper's rows and columns, with the user's settings on top."""

from dataclasses import dataclass, field
from typing import Any

from mrirecon.cli.arguments import choose_options, dataset_name
from mrirecon.cli.composition import compose_groups, method_choices
from mrirecon.cli.planning import Draft, combinations, compose_drafts, require_few_cells, sweep_folder, sweep_name
from mrirecon.cli.request import Request, as_text, sweep_values
from mrirecon.config.labels import is_condition, show
from mrirecon.config.options import CONTROL, DEFAULT, GROUPS, PARTS, default_option, shipped_options
from mrirecon.config.own import takes_parts
from mrirecon.config.schema import unknown_key
from mrirecon.config.traits import all_traits, traits
from mrirecon.config.tree import FREE, Config, declared_types, merge_options, require_fit
from mrirecon.core.errors import ConfigError
from mrirecon.core.grouping import grouped
from mrirecon.core.settings import BUDGET
from mrirecon.experiments.cells import Cell, Plan
from mrirecon.experiments.definition import Experiment, experiment_files, load_experiment

Values = dict[str, list[str]]

_ROW_KEYS = ("method", "sampling")
_NETWORK, _ENSEMBLE = "method.network", "method.ensemble"
_STEPS = "training.steps"
_UNTRAINED = "untrained"
_CONTROLS = all_traits()["controls"]
_PLACE_KEYS = (
    "output",
    "logger",
    "device",
    "export",
    "metrics",
    "vgg16_path",
    "checkpoint",
    "dataset.path",
    "notes",
    "tags",
    "free.",
)


@dataclass(frozen=True)
class _Part:
    """A row or a column. The user's settings win over its `defaults`, but not over what is `fixed`."""

    label: tuple[str, ...]
    fixed: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)


def plan_experiment(request: Request) -> Plan:
    assert request.experiment is not None
    experiment = load_experiment(request.experiment)
    values = {key: sweep_values(key, text) for key, text in request.typed.items()}
    if len(values.get("checkpoint", ())) > 1:
        values["checkpoint"] = [f"[{','.join(values['checkpoint'])}]"]
    axes = [key for key in _ROW_KEYS if all(key in row for row in experiment.rows.values())]
    sizes = values.pop(_ENSEMBLE, [as_text(request.base.get(_ENSEMBLE, 1))])
    rows, columns = _rows(experiment, axes, values, request.added), _columns(experiment, values, request.added)
    axes += ["R"] if experiment.cases else experiment.columns
    others = {key: texts for key, texts in values.items() if key not in axes}
    require_few_cells({"rows": rows, "columns": columns, _ENSEMBLE: sizes, **others})
    drafts, labels = [], []
    for point in combinations(others):
        settings = experiment.settings | experiment.by_dataset.get(
            dataset_name(str((experiment.settings | request.base | point).get("dataset", "demo"))), {}
        )
        swept = [key for key in point if len(others[key]) > 1]
        in_row = {key: point[key] for key in swept if not is_condition(key) and key != "acs"}
        in_column = tuple(f"{key}={point[key]}" for key in swept if key not in in_row)
        method = str((settings | request.base | point).get("method", default_option("method")))
        for column in columns:
            for row in _with_untrained(_for_method(rows, method, sizes), method):
                drafts.append(Draft(point | column.fixed | row.fixed, settings | column.defaults))
                chosen = settings | column.defaults | column.fixed | row.fixed | point
                own = row.fixed if _UNTRAINED in row.label else {}
                chosen = {key: text for key, text in chosen.items() if not (key.endswith(".steps") and key in own)}
                labels.append((row, in_row, in_column + column.label, [chosen]))
    configs = compose_drafts(drafts, {key: value for key, value in request.base.items() if key != _ENSEMBLE})
    _check_keys(experiment, configs)
    name = sweep_name(experiment.name.replace("/", "_"), request, [*axes, "checkpoint", _ENSEMBLE])
    given = {key: show(value) for key, value in request.base.items()} | request.typed
    changes = [f"{key}={text}" for key, text in given.items() if key not in axes and not key.startswith(_PLACE_KEYS)]
    cells = [
        Cell(config, _row_label(row, in_row, config), column, points)
        for config, (row, in_row, column, points) in zip(configs, labels, strict=True)
    ]
    cells = [alike[0] for alike in grouped(cells, lambda cell: (cell.label, repr(cell.config.tree)))]
    return Plan(name, sweep_folder(configs[0], name), cells, experiment, tuple(changes))


def _row_label(row: _Part, swept: dict[str, str], config: Config) -> str:
    """With the swept keys. A part of the fit is named only in the rows that take it, and the others stand once."""

    def is_taken(key: str) -> bool:
        if key in PARTS:
            return key not in row.fixed and swept[key] != DEFAULT and takes_parts(config.tree["method"])
        return key.partition(".")[0] not in PARTS or (key not in row.fixed and key in declared_types(config.tree))

    return ", ".join([*row.label, *(f"{key}={text}" for key, text in swept.items() if is_taken(key))])


def _check_keys(experiment: Experiment, configs: list[Config]) -> None:
    """A setting that a cell lacks is left out, so a mistyped one in a lab's table would pass unseen."""
    if experiment.name in shipped_options("experiment"):
        return
    file = experiment_files(experiment.name)[-1]
    known = {*GROUPS, *(key for config in configs for key in declared_types(config.tree))}
    for group in GROUPS:
        known.update(*(declared_types(merge_options(**{group: name})) for name in shipped_options(group)))
    for label, row in experiment.rows.items():
        own = declared_types(tree := compose_groups(**choose_options(experiment.settings | row)))
        for group in (group for group in PARTS if "method" in row and row.get(group, DEFAULT) != DEFAULT):
            require_fit(tree["method"], group)
        for key in (key for key in row if key not in own and key.partition(".")[0] in row.keys() - {key}):
            raise ConfigError(f"{file}, row {label}: {unknown_key(key, own)}")
        known.update(own)
    for settings in (experiment.settings, *experiment.cases.values(), *experiment.by_dataset.values()):
        for key in (key for key in settings if key not in known and not key.startswith(f"{FREE}.")):
            raise ConfigError(f"{file}: {unknown_key(key, known)}")


def _rows(experiment: Experiment, axes: list[str], values: Values, added: frozenset[str]) -> list[_Part]:
    """`method=a,b` keeps the rows of those methods, and gives a row to any that has none. `+method=` keeps them all."""
    rows = [_Part((name,), {key: as_text(item) for key, item in row.items()}) for name, row in experiment.rows.items()]
    for key in (key for key in axes if key in values):
        present = {row.fixed.get(key) for row in rows}
        rows = [row for row in rows if key in added or row.fixed.get(key) in values[key]]
        for text in (text for text in values[key] if text not in present):
            rows.append(_Part((text,), {key: text}))
            if key == "method":
                rows += [_Part((text, label), {key: text, _NETWORK: name}) for name, label in _CONTROLS.items()]
    return rows


def _with_untrained(rows: list[_Part], method: str) -> list[_Part]:
    """Each trained network is followed by its control, since its physics alone does much of the work."""
    found = []
    for row in rows:
        tree = compose_groups(method=row.fixed.get("method", method))
        found.append(row)
        steps = _STEPS if any(tree["training"][key] for key in BUDGET) else traits(tree["method"]["name"]).get("steps")
        if steps and row.fixed.get(steps) != "0":
            fixed = {key: text for key, text in row.fixed.items() if not key.startswith(("training.", "checkpoint"))}
            control = _Part((*row.label, _UNTRAINED), fixed | {steps: "0"})
            found += [] if any(other.fixed == control.fixed for other in (*rows, *found)) else [control]
    return found


def _for_method(rows: list[_Part], method: str, sizes: list[str]) -> list[_Part]:
    """Without the controls of methods that have no network. An ensemble stands beside its row, which keeps one fit.

    `method` is that of the rows which name none.
    """
    kept = []
    for row in rows:
        name = row.fixed.get("method", method).strip("'\"")
        if row.fixed.get(_NETWORK) in _CONTROLS:
            control = _Part(row.label, {"network": DEFAULT} | row.fixed)  # whichever network the other rows get
            kept += [control] if row.fixed[_NETWORK] in (method_choices(name, _NETWORK) or ()) else []
        elif row.fixed.get("network") == CONTROL:
            kept += [row] if takes_parts(compose_groups(method=name)["method"]) else []
        else:
            kept.append(row)
            for size in (size for size in sizes if size != "1" and method_choices(name, _ENSEMBLE) is not None):
                kept.append(_Part((*row.label, f"ensemble={size}"), row.fixed | {_ENSEMBLE: size}))
    return kept


def _columns(experiment: Experiment, values: Values, added: frozenset[str]) -> list[_Part]:
    """`R=a,b` replaces the experiment's values, and `+R=` adds to them."""
    if experiment.cases:
        return _cases(experiment, values.get("R"))
    lists = {}
    for key, own in experiment.columns.items():
        kept = list(map(show, own)) if key not in values or key in added else []
        lists[key] = list(dict.fromkeys([*kept, *map(_plain_number, values.get(key, ()))]))
    return [_Part(tuple(f"{key}={text}" for key, text in point.items()), point) for point in combinations(lists)]


def _cases(experiment: Experiment, rates: list[str] | None) -> list[_Part]:
    offered = [(show(case.get("R")), _Part((name,), defaults=case)) for name, case in experiment.cases.items()]
    if rates is None:
        return [part for _, part in offered]
    chosen = list(dict.fromkeys(map(_plain_number, rates)))
    if not set(chosen) <= {rate for rate, _ in offered}:
        cases = "; ".join(experiment.cases)
        raise ConfigError(f"R={','.join(chosen)} must choose among the cases of experiment={experiment.name}: {cases}.")
    return [part for wanted in chosen for rate, part in offered if rate == wanted]


def _plain_number(text: str) -> str:
    """So that R=4.0 finds the figures that are published for R=4."""
    try:
        return show(float(text))
    except ValueError:
        return text
