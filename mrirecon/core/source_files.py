"""The files of a lab's code, found by reading a module's imports, those within functions too."""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from importlib.machinery import all_suffixes
from pathlib import Path


def source_files(module: str, file: Path) -> dict[str, Path]:
    """The source files of a module and of its imports, but for the standard library and published packages."""
    root = file.parents[min(module.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]
    found, waiting = {module: file}, [module]

    for name in waiting:
        for choices in _imports(name, found[name]):
            files = ((other, _file_of(other, root, module.partition(".")[0])) for other in choices)
            other, path = next((pair for pair in files if pair[1] is not None), ("", None))
            is_package = choices == (name.rpartition(".")[0],)
            if path is not None and other not in found and (path.stat().st_size or not is_package):
                found[other] = path
                waiting.append(other)
    return found


def _imports(module: str, file: Path) -> Iterator[tuple[str, ...]]:
    """For each imported name, the modules that it may come from, the likeliest first."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # such as a compiled extension
        return
    yield (module.rpartition(".")[0],)  # its package, which counts unless that is empty
    package = module.split(".")[: None if file.stem == "__init__" else -1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name,) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            parent = ".".join([*above, *filter(None, [node.module])])
            yield from ((f"{parent}.{alias.name}", parent) for alias in node.names if parent)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            first = node.args[0] if node.args else None
            if isinstance(first, ast.Constant) and isinstance(first.value, str):
                yield (first.value,)


def _file_of(module: str, root: Path, own_package: str) -> Path | None:
    """Beside the lab's first file, or else where Python would find it. Nothing is imported."""
    top, *below = module.split(".")
    if top == "mrirecon" or not top.isidentifier():
        return None
    places = [root / top]
    with suppress(ImportError, ValueError):
        if top not in sys.stdlib_module_names and (spec := util.find_spec(top)) is not None:
            alone = [Path(spec.origin).with_name(top)] if spec.origin and spec.has_location else []
            places += [*map(Path, spec.submodule_search_locations or ())] or alone
    for place in (place for place in places if top == own_package or not _is_published(top, place)):
        path = place.joinpath(*below)
        files = (path / "__init__.py", *(path.with_name(path.name + suffix) for suffix in all_suffixes()))
        if found := next(filter(Path.is_file, files), None):
            return found
    return None


def _is_published(top: str, place: Path) -> bool:
    """Whether it was installed from an index, unlike a lab's package that pip took from a folder or from git."""
    return place.parent.name in ("site-packages", "dist-packages") and top not in _installed_directly(place.parent)


@cache
def _installed_directly(folder: Path) -> set[str]:
    records = (metadata.PathDistribution(file.parent) for file in folder.glob("*.dist-info/direct_url.json"))
    # conda builds its packages from folders too, and marks them with its own name.
    ours = (item for item in records if (item.read_text("INSTALLER") or "").strip() != "conda")
    ours = (item for item in ours if "archive_info" not in (item.read_text("direct_url.json") or ""))
    return {file.parts[0].removesuffix(".py") for item in ours for file in item.files or ()}
