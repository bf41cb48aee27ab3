"""A lab's own classes: importing them, knowing when their source has changed, and showing their errors."""

import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from mrirecon.core.errors import ConfigError, MriReconError, OwnCodeError, is_out_of_memory
from mrirecon.core.source_files import source_files

_PACKAGE = str(Path(__file__).parents[1])
_imported: dict[str, dict[str, tuple[Path, bytes]]] = {}
"""For each class, the modules that it came from, with the file of each and its contents at that time."""


@contextmanager
def their_code(name: str) -> Iterator[None]:
    """Guard a lab's code. An error then holds their part of its traceback, and so survives a worker process."""
    try:
        yield
    except (MriReconError, BrokenPipeError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        report = traceback.TracebackException.from_exception(error)
        while report.stack and _is_ours(report.stack[0].filename):
            del report.stack[0]
        raise OwnCodeError(f"{name} failed.\n{''.join(report.format()).rstrip()}") from error


def import_class(target: str, or_function: bool = False, key: str = "_target_") -> Any:
    """Import `module.Class` from the working folder or else Python's path, and again if its source has changed."""
    module_name, _, name = target.rpartition(".")
    if not all(part.isidentifier() for part in target.split(".")) or not module_name:
        raise ConfigError(f"{key}: {target} must name a module and a class in it, as in lab.Landweber.")
    if any(_contents(file) != then for file, then in _imported.get(target, {}).values()):
        for module in _imported.pop(target):
            sys.modules.pop(module, None)
    found = getattr(_import(module_name, f"{key}: {target}"), name, None)
    if not (isinstance(found, type) or (or_function and inspect.isfunction(found))):
        where = getattr(sys.modules[module_name], "__file__", module_name)
        raise ConfigError(
            f"{key}: {target} names no {'class' if key == '_target_' else 'function'} in {where}. Check its spelling."
        )
    own_file = getattr(sys.modules[found.__module__], "__file__", None)
    is_torch = found.__module__.partition(".")[0] == "torch"  # such as an optimiser, which is no lab's code
    if own_file and not is_torch and _imported.get(target, {}).get(found.__module__, (None,))[0] != Path(own_file):
        files = source_files(found.__module__, Path(own_file))
        _imported[target] = {module: (file, _contents(file)) for module, file in files.items()}
    return found


def code_digest(target: str) -> str:
    """A hash of the class's source file, and of all the lab's files that it uses."""
    import_class(target, or_function=True)
    digests = sorted(
        (module, hashlib.sha256(text).hexdigest()) for module, (_, text) in _imported.get(target, {}).items()
    )
    return hashlib.sha256(repr(digests).encode()).hexdigest()[:12]


def code_files(target: str) -> dict[str, Path]:
    """The source files behind a lab's class, by module."""
    return {module: file for module, (file, _) in _imported.get(target, {}).items()}


def imported_source(target: str) -> dict[Path, bytes]:
    """Those files as they were imported, by the paths at which they could be imported again."""
    import_class(target, or_function=True)
    return {
        Path(*module.split(".")[: None if file.stem == "__init__" else -1], file.name): text
        for module, (file, text) in _imported.get(target, {}).items()
    }


def build(kind: type, settings: Mapping[str, Any]) -> Any:
    with their_code(name_of(kind)):
        return kind(**settings)


def name_of(kind: Any) -> str:
    kind = kind.func if isinstance(kind, partial) else kind
    kind = kind if isinstance(kind, type) or inspect.isfunction(kind) else type(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _import(module_name: str, setting: str) -> ModuleType:
    here, top = str(Path.cwd()), module_name.partition(".")[0]
    importlib.invalidate_caches()
    local = PathFinder.find_spec(top, [here])
    is_local = local is not None and local.origin is not None
    if is_local and top in sys.modules and getattr(sys.modules[top], "__file__", None) != local.origin:  # type: ignore[union-attr]
        if not any(name.partition(".")[0] == top for modules in _imported.values() for name in modules):
            raise ConfigError(f"{setting} cannot be imported, as {top} names another module. Rename yours.")
        for name in [name for name in sys.modules if name.partition(".")[0] == top]:
            del sys.modules[name]
    if here not in sys.path:
        sys.path.append(here)  # last, so that no file in it takes the place of a library
    # A cached .pyc is told from its source by size and whole seconds, which misses a quick edit.
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    if is_local:
        sys.path.insert(0, here)
    try:
        with their_code(f"Importing {module_name}"):
            return importlib.import_module(module_name)
    except OwnCodeError as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and f"{module_name}.".startswith(f"{cause.name}."):
            raise ConfigError(
                f"{setting} needs the module {module_name}, which is neither in {here} nor on Python's path. "
                "Run from its folder, install it, or set PYTHONPATH."
            ) from None
        raise
    finally:
        sys.dont_write_bytecode = writes
        if is_local:
            sys.path.remove(here)


def _contents(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError:
        return b""


def _is_ours(filename: str) -> bool:
    in_between = (contextmanager.__code__.co_filename, importlib.__file__)
    return filename.startswith((_PACKAGE, "<frozen ")) or filename in in_between
