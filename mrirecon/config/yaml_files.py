"""Reading a YAML file that a user wrote."""

from pathlib import Path
from typing import Any

import yaml

from mrirecon.core.errors import ConfigError
from mrirecon.core.text import read_text


def load_yaml(path: Path) -> dict[str, Any]:
    try:
        loaded = yaml.load(read_text(path), _StrictLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}," if mark else ""
        raise ConfigError(f"{path}{where} is not valid YAML: {getattr(error, 'problem', error)}.") from None
    if not isinstance(loaded, dict):
        raise ConfigError(f"{path} must hold lines of the form 'key: value', such as 'method: siren'.")
    return loaded


def chosen_by_defaults(loaded: dict[str, Any]) -> dict[str, Any]:
    """The options in Hydra's `defaults`, which may be written `method: x` or `override /method: x`."""
    defaults = loaded.get("defaults")
    chosen = [item for item in defaults if isinstance(item, dict)] if isinstance(defaults, list) else []
    return {str(key).removeprefix("override ").lstrip("/"): name for item in chosen for key, name in item.items()}


class _StrictLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        """PyYAML would let a repeated key replace the first without a word."""
        keys = [key.value for key, _ in node.value]
        for position, (key, _) in enumerate(node.value):
            if key.value in keys[:position]:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)
