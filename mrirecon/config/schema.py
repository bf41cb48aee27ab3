"""Check settings against the dataclass that will receive them.

Importing a method means importing torch, which takes seconds. So a shipped dataclass's fields are read from its source
text, and a mistyped key or value is answered at once. A lab's own classes are imported: see `own`.
"""

import ast
import difflib
import importlib.util
import sys
import types
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from mrirecon.core import kinds
from mrirecon.core.errors import ConfigError

_NAMES = {**vars(kinds), "Literal": Literal}
_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    type(None): "null",
    Any: "anything",
}


@cache
def field_types(target: str) -> dict[str, Any]:
    """The annotations of the dataclass `package.module.Class`, with those that it inherits."""
    module, _, name = target.rpartition(".")
    specification = importlib.util.find_spec(module)
    assert specification is not None and specification.loader is not None
    statements = ast.parse(specification.loader.get_source(module)).body  # type: ignore[attr-defined]
    origins = {item.name: f"{module}.{item.name}" for item in statements if isinstance(item, ast.ClassDef)}
    for item in statements:
        if isinstance(item, ast.ImportFrom) and (item.module or "").startswith("mrirecon"):
            origins |= {alias.name: f"{item.module}.{alias.name}" for alias in item.names}
    definition = next(item for item in statements if isinstance(item, ast.ClassDef) and item.name == name)
    found: dict[str, Any] = {}
    for base in map(ast.unparse, reversed(definition.bases)):
        found |= field_types(origins[base]) if base in origins else {}
    for item in definition.body:
        if isinstance(item, ast.AnnAssign) and not (text := ast.unparse(item.annotation)).startswith(
            ("ClassVar", "Parts")
        ):
            found[ast.unparse(item.target)] = eval(text, dict(_NAMES))
    return found


def check_fields(declared: Mapping[str, Any], values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Check `values`, and return them as their `declared` types. `prefix` is how the user spells their group."""
    for key in values.keys() - declared.keys():
        raise unknown_key(prefix + key, [prefix + name for name in declared])
    return {key: check_value(prefix + key, value, declared[key]) for key, value in values.items()}


def check_value(key: str, value: Any, kind: Any) -> Any:
    try:
        return _convert(value, kind)
    except ValueError:
        hint = did_you_mean(str(value), _choices(kind))
        if isinstance(value, str) and value.replace(".", "", 1).isdigit():
            hint = " Remove its quotes, which make it text."
        shown = "null" if value is None else value
        raise ConfigError(f"{key}={shown} is not valid.{hint} {key} must be {describe(kind)}.") from None


def takes_only_text(kind: Any) -> bool:
    return set(_alternatives(kind)) - {type(None)} == {str}


def unknown_key(key: str, known: Iterable[str], owner: str = "") -> ConfigError:
    """The error for a mistyped key. It also suggests a right name that was put in the wrong group."""
    names = list(known)
    group, _, last = key.rpartition(".")
    moved = [name for name in names if name.rpartition(".")[2].lower() == last.lower()]
    hint = f" Did you mean {' or '.join(sorted(moved))}?" if moved else did_you_mean(key, names)
    siblings = [name.rpartition(".")[2] for name in names if name.rpartition(".")[0] == group]
    listing = f" The keys {f'of {owner or group}' if group else 'at the top'} are: {', '.join(siblings)}."
    return ConfigError(f"There is no key {key}.{hint}{listing if siblings else ''}")


def did_you_mean(word: str, options: Iterable[str]) -> str:
    by_lower = {option.lower(): option for option in options}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[close[0]]}?" if close else ""


def _alternatives(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, types.UnionType) else (kind,)


def _choices(kind: Any) -> list[str]:
    literals = [option for option in _alternatives(kind) if get_origin(option) is Literal]
    nested = [_choices(get_args(option)[0]) for option in _alternatives(kind) if get_origin(option) is list]
    return [str(choice) for group in [*map(get_args, literals), *nested] for choice in group]


def _convert(value: Any, kind: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return value
    if origin in (Union, types.UnionType):
        for option in arguments:
            try:
                return _convert(value, option)
            except ValueError:
                continue
    elif origin is Annotated:
        number = _convert(value, arguments[0])
        if arguments[1].holds(number):
            return number
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin is list:
        if isinstance(value, list | tuple):
            return [_convert(item, arguments[0]) for item in value]
    elif kind in (int, float):
        numeric = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max
        if numeric and kind(value) == value:
            return kind(value)
    elif isinstance(value, kind):
        return value
    raise ValueError(value)


def describe(kind: Any) -> str:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return ", or ".join(map(describe, arguments))
    if origin is Annotated:
        return f"{describe(arguments[0])} {arguments[1]}"
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    return f"a list [a,b,…] of which each is {describe(arguments[0])}" if origin is list else _WORDS[kind]
