"""Departures from a method's paper, read from a run's settings and the method's traits. Nothing here needs torch.

Every setting that differs from `preset=paper` is named: by a phrase if it changes the method, with its kind if it is a
matter of size or tuning, and otherwise as `key=value`. What `preset=paper` itself does otherwise is added.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from mrirecon.config.labels import show
from mrirecon.config.options import PARTS
from mrirecon.config.traits import Settings, all_traits, switched_off_by, traits
from mrirecon.config.tree import flatten, merge_options, resolve
from mrirecon.core.settings import BUDGET


def departures(settings: Settings) -> list[str] | None:
    """Departures from the paper, for a complete config with dotted keys. None if its method has no published form."""
    name, shared = settings["method.name"], all_traits()["shared"]["paper"]
    if (own := traits(name).get("paper")) is None:
        return None
    paper = _paper_settings(name, *((key, settings[key]) for key in own.get("variants", ())))
    trains = any(paper[f"training.{key}"] for key in BUDGET)
    phrases = shared["phrases"] | own.get("phrases", {})
    kinds = {key: kind for kind, keys in shared["kinds"].items() for key in keys}
    unlisted = (*BUDGET, *shared["unlisted"], *own.get("unlisted", ()))
    changes, sizes, tuned = [], [], []
    for key, value in settings.items():
        section, _, short = key.partition(".")
        counts = (section == "method" or (section == "training" and trains)) and short not in unlisted
        if not counts or paper.get(key, value) == value or switched_off_by(key, settings):
            continue
        if phrase := phrases.get(key):
            changes.append(phrase.format(value) if isinstance(phrase, str) else phrase.get(value, f"{short}={value}"))
        elif kinds.get(short) == "size":
            sizes.append(f"{short} {show(value)} for {show(paper[key])}")
        elif short in kinds:
            tuned.append(kinds[short])
        else:
            changes.append(f"{short}={show(value)}")
    terms = _terms([*own.get("terms", ()), *shared["terms"]], settings)
    parts = [f"{group}={settings[key]}" for group in PARTS if (key := f"{group}.name") in settings]
    found = [*parts, *changes[:1], *terms, *changes[1:], *own.get("always", ())]
    if sizes:
        found.append(", ".join(sizes if len(sizes) <= 2 else [*sizes[:2], "and other sizes"]))
    group = "training" if trains else "method"
    if trains and settings["checkpoint"] is not None:
        found.append("given weights")
    elif settings.get(f"{group}.steps") == 0:
        found.insert(0, "control: untrained")
    elif _budget(settings, group) not in (_budget(paper, group), own.get("other_budget")):
        found.append(f"{_budget(settings, group)} for {_budget(paper, group)}")
    if tuned:
        found.append(f"own {', '.join(dict.fromkeys(tuned))}")
    return list(dict.fromkeys(found))


def describe_departures(settings: Settings) -> str:
    found = departures(settings)
    return "" if found is None else "; ".join(found) or "none"


def _terms(terms: list[dict[str, Any]], settings: Settings) -> Iterator[str]:
    """What several settings decide together: the terms of the loss, and where the fit starts."""
    for term in terms:
        when, unless = term.get("when", {}), term.get("unless", {})
        if (
            all(key in settings and not switched_off_by(key, settings) for key in when | unless)
            and all(settings[key] == value for key, value in when.items())
            and all(settings[key] != value for key, value in unless.items())
        ):
            yield term["text"].format(*(settings[key] for key in unless))


def _budget(settings: Settings, group: str) -> str:
    return " or ".join(f"{settings[key]:,.10g} {unit}" for unit in BUDGET if settings.get(key := f"{group}.{unit}"))


@cache
def _paper_settings(method: str, *variant: tuple[str, Any]) -> Mapping[str, Any]:
    return flatten(resolve(merge_options(method=method), {"preset": "paper", **dict(variant)}).public())
