"""Reading a YAML file that a user wrote."""

from collections.abc import Iterable
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Any

import yaml

from mrirecon.core.errors import ConfigError
from mrirecon.core.text import read_text

FAST_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # for files that no user wrote
DEEPEST = 32
_MOST_VALUES = 20_000
_TOO_DEEP = f"it nests deeper than {DEEPEST} levels, or holds an alias of itself. Write it flatter"
_TOO_LARGE = f"it has over {_MOST_VALUES:,} values, with those that its aliases repeat. List fewer"


def load_yaml(path: Path) -> dict[str, Any]:
    try:
        loaded = yaml.load(read_text(path), _StrictLoader)
    except RecursionError:
        raise ConfigError(f"{path} is not valid YAML: {_TOO_DEEP}.") from None
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}," if mark else ""
        raise ConfigError(f"{path}{where} is not valid YAML: {getattr(error, 'problem', error)}.") from None
    if not isinstance(loaded, dict):
        raise ConfigError(f"{path} must hold lines of the form 'key: value', such as 'method: siren'.")
    return loaded


def bracket_depth(text: str) -> int:
    steps = (1 if letter in "([{" else -1 for letter in text if letter in "([{}])")
    return max(accumulate(steps, lambda depth, step: max(depth + step, 0), initial=0))


def chosen_by_defaults(loaded: dict[str, Any]) -> dict[str, Any]:
    """The options in Hydra's `defaults`, which may be written `method: x` or `override /method: x`."""
    defaults = loaded.get("defaults")
    chosen = [item for item in defaults if isinstance(item, dict)] if isinstance(defaults, list) else []
    return {str(key).removeprefix("override ").lstrip("/"): name for item in chosen for key, name in item.items()}


class _StrictLoader(yaml.SafeLoader):
    values = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        self.values += 1
        if self.values > _MOST_VALUES:
            raise ValueError(_TOO_LARGE)
        return super().compose_node(parent, index)

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases cost nothing until their values are copied, so they are counted first, a level at a time."""
        level, left = [node], _MOST_VALUES
        for _ in range(DEEPEST):
            level = list(islice(chain.from_iterable(map(_children, level)), left + 1))
            if (left := left - len(level)) < 0:
                raise ValueError(_TOO_LARGE)
        if level:
            raise ValueError(_TOO_DEEP)
        return super().construct_document(node)

    def construct_scalar(self, node: yaml.ScalarNode | yaml.MappingNode) -> Any:
        if "${" in node.value and bracket_depth(node.value) > DEEPEST:
            raise yaml.MarkedYAMLError(problem=_TOO_DEEP, problem_mark=node.start_mark)
        return super().construct_scalar(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """PyYAML would let a repeated key replace the first without a word."""
        first: dict[str, yaml.Node] = {}
        for key, _ in node.value:
            if first.setdefault(str(key.value), key) is not key:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def _children(node: yaml.Node) -> Iterable[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return chain.from_iterable(node.value)
    return node.value if isinstance(node, yaml.SequenceNode) else ()
