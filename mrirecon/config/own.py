"""Custom classes in the config: what kind of thing a lab's own `_target_` is, and which keys it has."""

import dataclasses
import importlib
import inspect
import sys
import types
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from mrirecon.config.schema import field_texts
from mrirecon.core.errors import ConfigError
from mrirecon.core.kinds import Positive, Seed, Slices
from mrirecon.core.own_code import code_digest, import_class
from mrirecon.core.settings import BUDGET

CODE = "_code_"
"""The key for the digest of the class's source, which makes a run of other code another run."""

# For each group: the function that a class must have, and what makes it usable.
_ADAPTERS = {
    "method": {
        "reconstruct": "mrirecon.pipeline.own_methods.OwnMethod",
        "forward": "mrirecon.pipeline.own_methods.OwnNetwork",
    },
    "sampling": {"mask": "mrirecon.sampling.given.OwnMask", "trajectory": "mrirecon.sampling.given.OwnTrajectory"},
    "dataset": {"read": "mrirecon.data.own_reader.OwnDataset"},
    "network": {"forward": "mrirecon.pipeline.own_parts.OwnField"},
    "regulariser": {"__call__": "mrirecon.pipeline.own_parts.OwnTerm"},
    "data_term": {"__call__": "mrirecon.pipeline.own_parts.OwnTerm"},
    "optimiser": {"step": "mrirecon.pipeline.own_parts.OwnOptimiser"},
}
_TERMS = {
    "regulariser": ("image",),
    "data_term": ("predicted", "measured"),
}  # a function's first arguments
# The keys that every such class gets, with their types and defaults.
_GIVEN: dict[str, dict[str, tuple[Any, Any]]] = {
    "method": {"keep_measured": (bool, False)},
    "sampling": {"seed": (Seed | None, None), "per_frame": (bool | None, None)},
    "dataset": {"path": (str | None, None), "slices": (Slices, None)},
    "optimiser": {"lr": (Positive | None, None)},
}
_OF_TORCH = {"forward": "be a torch module", "step": "be a torch.optim.Optimizer"}
_MINUTES = 2.5  # as the shipped networks have with preset=fast


def is_own(section: Mapping[str, Any]) -> bool:
    return not str(section.get("_target_", "mrirecon.")).startswith("mrirecon.")


def takes_parts(method: Mapping[str, Any]) -> bool:
    """Whether the method of this section has a fit whose parts can be exchanged."""
    target = method["_target_"]
    if not is_own(method):
        return "parts" in field_texts(target)
    return "parts" in _supplied("method", target)


def role(group: str, target: str) -> str:
    """Which of the group's functions the class has."""
    if group not in _ADAPTERS:
        raise ConfigError(f"_target_: {target} is not possible in {group}, only in: {', '.join(_ADAPTERS)}.")
    kind = import_class(target, group in _TERMS)
    for function in _ADAPTERS[group]:
        has_it = function in dir(kind) and callable(getattr(kind, function))  # a class is callable without __call__
        if has_it and (function not in _OF_TORCH or hasattr(kind, "state_dict")):
            return function
    wanted = " or ".join(_OF_TORCH.get(name, f"have {name}()") for name in _ADAPTERS[group])
    article = "an" if group[0] in "aeiou" else "a"
    raise ConfigError(
        f"{target} cannot be {article} {group}: it must {wanted.replace('or have', 'or')}. See docs/extending.md."
    )


def own_types(group: str, section: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: kind for key, (kind, _) in _GIVEN.get(group, {}).items()}
    own = {key: _checkable(kind) for key, (kind, _) in _parameters(group, section).items()}
    return given | own if group == "sampling" else own | given


def own_settings(group: str, section: Mapping[str, Any]) -> set[str]:
    """The keys that the class itself takes."""
    return set(_parameters(group, section))


def completed(tree: dict[str, Any], group: str) -> dict[str, Any]:
    """The completed tree: with the class's defaults for the keys that its YAML leaves out, and its code's digest."""
    section = tree[group]
    target, function = section["_target_"], role(group, section["_target_"])
    defaults = {key: value for key, (_, value) in (_GIVEN.get(group, {}) | _parameters(group, section)).items()}
    section = {"name": section["name"], "_target_": target, CODE: code_digest(target)} | defaults | section
    changes: dict[str, Any] = {}
    if group == "sampling":  # R and acs are typed at the top, for every sampling
        for key in (key for key in ("R", "acs") if key in section and section[key] != f"${{{key}}}"):
            changes[key] = tree[key] if section[key] == "???" or tree[key] is not None else section[key]
            section[key] = f"${{{key}}}"
    if (group, function) == ("method", "forward"):
        training = tree["training"]
        changes["training"] = training | (
            {} if any(training[key] is not None for key in BUDGET) else {"minutes": _MINUTES}
        )
        if isinstance(training["mixed_precision"], str):  # not chosen, and torch has no complex bfloat16
            changes["training"]["mixed_precision"] = False
    return tree | changes | {group: section}


def adapted(group: str, section: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    """The class with these settings, in the form that the shipped options of its group have."""
    target = section["_target_"]
    if code_digest(target) != section[CODE]:
        raise ConfigError(f"The source of {target} has changed since this command began. Run it again.")
    module, _, name = _ADAPTERS[group][role(group, target)].rpartition(".")
    settings = {key: _restored(values[key], kind) for key, (kind, _) in _parameters(group, section).items()}
    settings |= {"parts": values["parts"]} if group == "method" and takes_parts(section) else {}
    given = {key: values[key] for key in _GIVEN.get(group, {})}
    return getattr(importlib.import_module(module), name).of(import_class(target, group in _TERMS), settings, **given)


def plain(value: Any) -> Any:
    """A value as YAML can spell it."""
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Enum):
        return value.value
    return str(value) if isinstance(value, Path) else value.item() if getattr(value, "shape", None) == () else value


def _supplied(group: str, target: str) -> tuple[str, ...]:
    """The arguments that mrirecon passes itself, and that are therefore no keys."""
    function, kind = role(group, target), import_class(target, group in _TERMS)
    parameters = inspect.signature(kind).parameters
    names = tuple(parameters)
    if group == "method" and function == "forward":
        return ("coils",)
    if group == "method" and "parts" in names:  # unless its default shows it to be a setting
        return () if (default := parameters["parts"].default) is not None and _is_plain(default) else ("parts",)
    if group == "network":
        if not {"inputs", "outputs"} <= set(names):
            raise ConfigError(f"{target} cannot be a network: it must take the arguments inputs and outputs.")
        return "inputs", "outputs", "shape"
    if group in _TERMS and not isinstance(kind, type):
        if len(names) < len(wanted := _TERMS[group]):
            raise ConfigError(f"{target} cannot be a {group}: its arguments must begin with {', '.join(wanted)}.")
        return names[: len(wanted)]
    return (*names[:1], "lr") if group == "optimiser" else ()


def _parameters(group: str, section: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The type and the default of each argument of the class. One without a default has OmegaConf's `???`."""
    target = section["_target_"]
    supplied, kind = _supplied(group, target), import_class(target, group in _TERMS)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    factories = {item.name: item.default_factory for item in fields if callable(item.default_factory)}
    found: dict[str, tuple[Any, Any]] = {}
    for key, parameter in inspect.signature(kind).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:  # it takes whatever its YAML lists
            taken = (*found, *supplied, *_GIVEN.get(group, {}), "name", "_target_", CODE)
            found |= {other: (Any, value) for other, value in section.items() if other not in taken}
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) or key in supplied:
            continue
        if key == "name" or (group == "dataset" and key in _GIVEN[group]):
            raise ConfigError(f"{target} has a setting called {key}, which mrirecon needs for itself. Rename it.")
        default = factories[key]() if key in factories else parameter.default
        if default is parameter.empty or _is_plain(plain(default)):  # otherwise no YAML can spell it, and it stays
            found[key] = _declared(kind, parameter, default), "???" if default is parameter.empty else plain(default)
    return found


def _declared(kind: type, parameter: inspect.Parameter, default: Any) -> Any:
    """Its annotation, or else the kind of its default."""
    if isinstance(annotation := parameter.annotation, str):
        bases = reversed(getattr(kind, "__mro__", [kind]))
        names = {key: item for base in bases for key, item in vars(sys.modules[base.__module__]).items()}
        try:
            return eval(annotation, names)
        except Exception:  # it has names that exist only for a type checker
            return Any
    if annotation is not parameter.empty:
        return annotation
    if isinstance(default, bool | str | Enum):
        return type(default)
    return {int: int | float, float: float}.get(type(plain(default)), Any)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return type(value) in (bool, int, float, str, type(None))


def _is_enum(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Enum)


def _checkable(kind: Any) -> Any:
    """The nearest type that a YAML value can be checked against."""
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, types.UnionType):
        options = tuple(map(_checkable, arguments))
        return Any if Any in options else Union[options]  # noqa: UP007
    if _is_enum(origin):
        return Literal[tuple(member.value for member in origin)]
    if origin is Annotated:
        return _checkable(arguments[0])
    if origin in (list, tuple) or getattr(origin, "__name__", "") == "Sequence":
        items = {item for item in arguments if item is not ...}
        return list[_checkable(items.pop()) if len(items) == 1 else Any]  # type: ignore[misc]
    return kind if origin in (Literal, bool, int, float, str, type(None)) else str if origin is Path else Any


def _restored(value: Any, kind: Any) -> Any:
    """A checked value as the class declares it: YAML has no tuples, paths or enumerations."""
    origins = [get_origin(option) or option for option in (kind, *get_args(kind))]
    for choices in (origin for origin in origins if _is_enum(origin) and value is not None):
        return choices(value)
    if isinstance(value, list) and tuple in origins and list not in origins:
        return tuple(value)
    return Path(value).expanduser() if isinstance(value, str) and Path in origins and str not in origins else value
