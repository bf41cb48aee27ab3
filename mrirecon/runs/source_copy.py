"""A copy of the lab's source in a run's folder, from which the run can be made again after that source has changed."""

from pathlib import Path

from mrirecon.config.options import GROUPS
from mrirecon.config.own import is_own
from mrirecon.config.tree import Config
from mrirecon.core.atomic import atomic_path, write_text
from mrirecon.core.own_code import imported_source


def keep_source(config: Config, folder: Path) -> None:
    """Write the lab's modules, and in `conf` an option for each class. The run's config.yaml has their settings."""
    targets = [name for name in config.run.metrics if "." in name]
    for group in (group for group in GROUPS if is_own(config.tree.get(group, {}))):
        targets.append(target := config.tree[group]["_target_"])
        write_text(folder / "conf" / group / f"{config.name(group)}.yaml", f"_target_: {target}\n")
    for path, text in (item for target in targets for item in imported_source(target).items()):
        with atomic_path(folder / path) as temporary:
            temporary.write_bytes(text)
        for package in path.parents[:-1]:  # an empty one is no part of the identity
            (folder / package / "__init__.py").touch()
