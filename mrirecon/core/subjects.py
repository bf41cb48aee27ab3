"""Subjects: which inputs are of one person, as far as their names tell."""

import re

from mrirecon.core.errors import ConfigError


def named_subject(name: str, pattern: str) -> str:
    """What `training.subject_pattern` finds in an input's name, or else that name."""
    try:
        match = re.search(pattern, name, re.IGNORECASE)
    except re.error as error:
        raise ConfigError(f"training.subject_pattern is not a regular expression: {error}.") from None
    return match.group().lower() if match else name
