"""The files that a module's code comes from, found by reading its imports, those within functions too."""

import ast
from collections.abc import Iterator
from pathlib import Path


def source_files(module: str, file: Path) -> dict[str, Path]:
    """By module: it, and what it imports from the same package or, unless it is installed, from the same folder."""
    root = file.parents[min(module.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]
    installed = root.name in ("site-packages", "dist-packages")
    found, waiting = {module: file}, [module]
    for name in waiting:
        for choices in _imports(name, found[name]):
            for other in choices:
                top = other.partition(".")[0]
                if top == "mrirecon" or (installed and top != module.partition(".")[0]):
                    break
                if (path := _file_of(other, root)) is not None:
                    waiting += [other] * (other not in found)
                    found[other] = path
                    break
    return found


def _imports(module: str, file: Path) -> Iterator[tuple[str, ...]]:
    """For each imported name, the modules that it may come from, the likeliest first."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # such as a compiled extension
        return
    package = module.split(".")[: None if file.stem == "__init__" else -1]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name,) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            parent = ".".join([*above, *filter(None, [node.module])])
            yield from ((f"{parent}.{alias.name}", parent) for alias in node.names if parent)


def _file_of(module: str, root: Path) -> Path | None:
    path = root.joinpath(*module.split("."))
    return next(filter(Path.is_file, (path / "__init__.py", path.with_name(f"{path.name}.py"))), None)
