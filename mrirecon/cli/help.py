"""The text of `mrirecon --help`. It is `help.txt`, with the options and their descriptions from the YAML files."""

import textwrap
from collections.abc import Mapping
from importlib import resources

from mrirecon.config.labels import show
from mrirecon.config.options import WITH_EXPERIMENT, option_text, options, root_text, shipped_options
from mrirecon.config.schema import describe
from mrirecon.config.tree import declared_types, flatten


def help_text(typed: Mapping[str, str], everything: bool = False) -> str:
    """The overview, or the commented settings of the options that are named."""
    chosen = [_settings(group, typed[group]) for group in WITH_EXPERIMENT if group in typed]
    if chosen or everything:
        legend = (
            "# ${preset:A,B,C} is A with preset=fast, B with preset=paper, and C, or else A, with preset=assisted.\n"
            "# Set a key as in method.steps=100.\n"
        )
        return "\n".join([legend, *map(_without_header, [root_text(), *chosen] if everything else chosen)])
    lines = []
    for group in WITH_EXPERIMENT:
        lines.append(f"{group}=")
        lines += [f"  {name:22} {_summary(option_text(group, name))}" for name in options(group)]
    return (resources.files(__package__) / "help.txt").read_text("utf-8").format(options="\n".join(lines))


def _settings(group: str, name: str) -> str:
    """A lab's option is followed by all its keys, since its file need not list them."""
    text = option_text(group, name)
    if name in shipped_options(group) or group == "experiment":
        return text
    from mrirecon.cli.composition import compose_groups

    tree = compose_groups(**{group: name})
    values, kinds = flatten(tree), declared_types(tree)
    keys = [key for key in kinds if key.startswith(f"{group}.") and key in values]
    lines = [f"{key}: {show(values[key])}  # {describe(kinds[key])}" for key in keys]
    return "\n".join([text.rstrip(), "", "# All its keys:", *lines, ""])


def _without_header(text: str) -> str:
    return text.removeprefix("# @package _global_\n")


def _summary(text: str) -> str:
    return textwrap.shorten(_without_header(text).partition("\n")[0].lstrip("# "), 110)
