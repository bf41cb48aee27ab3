"""Quoting of the commands that messages advise, for the shell that they will be pasted into."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable


def quoted(word: str) -> str:
    """cmd.exe knows only double quotes, which PowerShell takes too."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w@+=:./\\-]+", word):
        return word
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]  # the space makes it quote


def joined(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))


def unquoted(word: str) -> str:
    """cmd.exe passes on the single quotes of a command that was written for another shell."""
    return word[1:-1] if re.fullmatch(r"'[\w+~./@-]+=.*'", word) else word
