"""A lab's own classes: importing them, knowing when their source has changed, and showing their errors."""

import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from mrirecon.core.errors import ConfigError, MriReconError, OwnCodeError, is_out_of_memory

_PACKAGE = str(Path(__file__).parents[1])
_imported: dict[str, dict[str, str]] = {}
"""For each class, the modules that it came from and the digest of each at that time."""


@contextmanager
def their_code(name: str) -> Iterator[None]:
    """An error within becomes one that holds their part of its traceback, and so survives a worker process."""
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


def import_class(target: str) -> type:
    """`module.Class`, from the working folder or else Python's path. Source that has changed is imported again."""
    module_name, _, name = target.rpartition(".")
    if not all(part.isidentifier() for part in target.split(".")) or not module_name:
        raise ConfigError(f"_target_: {target} must name a module and a class in it, as in lab.Landweber.")
    if any(_digest(module) != then for module, then in _imported.get(target, {}).items()):
        for module in _imported.pop(target):
            sys.modules.pop(module, None)
    found = getattr(_import(module_name, target), name, None)
    if not isinstance(found, type):
        where = getattr(sys.modules[module_name], "__file__", module_name)
        raise ConfigError(f"_target_: {target} names no class in {where}. Check its spelling.")
    if target not in _imported or _imported[target].keys() != set(_sources(found)):
        _imported[target] = {module: _digest(module) for module in _sources(found)}
    return found


def code_digest(target: str) -> str:
    """Of the class's source file, and of the files from the same place that it uses."""
    import_class(target)
    return hashlib.sha256(repr(sorted(_imported[target].items())).encode()).hexdigest()[:12]


def build(kind: type, settings: Mapping[str, Any]) -> Any:
    with their_code(name_of(kind)):
        return kind(**settings)


def name_of(kind: Any) -> str:
    kind = kind if isinstance(kind, type) else type(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _import(module_name: str, target: str) -> ModuleType:
    here, top = str(Path.cwd()), module_name.partition(".")[0]
    importlib.invalidate_caches()
    local = PathFinder.find_spec(top, [here])
    is_local = local is not None and local.origin is not None
    if is_local and top in sys.modules and getattr(sys.modules[top], "__file__", None) != local.origin:  # type: ignore[union-attr]
        if not any(top in modules for modules in _imported.values()):
            raise ConfigError(f"_target_: {target} cannot be imported, as {top} names another module. Rename yours.")
        for name in [name for name in sys.modules if name.partition(".")[0] == top]:
            del sys.modules[name]
    if here not in sys.path:
        sys.path.append(here)  # last, so that no file in it takes the place of a library
    # A cached .pyc is told from its source by size and whole seconds, which misses a quick edit.
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path[:0] = [here] * is_local
    try:
        with their_code(f"Importing {module_name}"):
            return importlib.import_module(module_name)
    except OwnCodeError as error:
        cause = error.__cause__
        if isinstance(cause, ModuleNotFoundError) and f"{module_name}.".startswith(f"{cause.name}."):
            raise ConfigError(
                f"_target_: {target} needs the module {module_name}, which is neither in {here} nor on Python's path. "
                "Run from its folder, install it, or set PYTHONPATH."
            ) from None
        raise
    finally:
        sys.dont_write_bytecode = writes
        if is_local:
            sys.path.remove(here)


def _sources(kind: type) -> list[str]:
    """Its module and what that uses, as far as it is in the same package, or beside it and not an installed library."""
    first = sys.modules[kind.__module__]
    home, package, names = _root(first), first.__name__.partition(".")[0], [first.__name__]
    installed = home is None or home.name in ("site-packages", "dist-packages")
    for name in names:
        for value in list(vars(sys.modules[name]).values()):
            module = value if isinstance(value, ModuleType) else _defining_module(value)
            if module is None or module.__name__ in names or module.__name__ not in sys.modules:
                continue
            top = module.__name__.partition(".")[0]
            if top == package or (not installed and top != "mrirecon" and _root(module) == home):
                names.append(module.__name__)
    return names


def _defining_module(value: Any) -> ModuleType | None:
    return sys.modules.get(value.__module__) if inspect.isclass(value) or inspect.isfunction(value) else None


def _root(module: ModuleType) -> Path | None:
    """The entry of Python's path that it was found under."""
    file = vars(module).get("__file__")
    if file is None:
        return None
    parents, depth = Path(file).parents, module.__name__.count(".") + (Path(file).stem == "__init__")
    return parents[min(depth, len(parents) - 1)]


def _digest(module: str) -> str:
    try:
        return hashlib.sha256(Path(str(sys.modules[module].__file__)).read_bytes()).hexdigest()
    except (OSError, KeyError, AttributeError):
        return ""


def _is_ours(filename: str) -> bool:
    return filename.startswith((_PACKAGE, "<frozen ")) or filename in (
        contextmanager.__code__.co_filename,
        importlib.__file__,
    )
