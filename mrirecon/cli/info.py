"""`--info`: Hydra's own account of its plugins, its search path and the files that it composes."""

import logging

import yaml

from mrirecon.cli.arguments import choose_options, compose_config
from mrirecon.cli.request import Request, sweep_values
from mrirecon.cli.search_path import hydra_with_folders

_OF_HYDRA = ("plugins", "searchpath", "defaults", "defaults-tree")


def print_info(topic: str, request: Request) -> int:
    """Print `--info`. Of a sweep, it is for the first value of each key."""
    typed = {key: sweep_values(key, text)[0] for key, text in request.typed.items()}
    choices = choose_options(request.base | typed)
    config = compose_config([f"{key}={text}" for key, text in typed.items()], request.base)
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    words = [*(f"{group}='{name}'" for group, name in choices.items()), *request.hydra.values()]
    try:
        with hydra_with_folders() as hydra:
            for part in (part for part in _OF_HYDRA if topic in (part, "all")):
                hydra.show_info(part, "config", words)
    finally:  # Hydra prints through the root logger
        root.handlers, root.level = handlers, level
    if topic in ("config", "all"):
        print("\nConfig\n******", yaml.safe_dump(config.public(), sort_keys=False, allow_unicode=True), sep="\n")
    return 0
