"""Coil count checks for a network that serves one count: the scans that it cannot take, found before any work."""

import logging

from mrirecon.config.tree import Config
from mrirecon.core.errors import ConfigError, MriReconError
from mrirecon.core.text import abridged
from mrirecon.data import subsets
from mrirecon.data.source import Selection
from mrirecon.training.splits import Splits, make_splits

_MOST_NAMED = 3


def require_one_count(config: Config, splits: Splits) -> None:
    """Refuse splits whose scans differ in their coil count, after any compression."""
    names = _names_by_count(splits.train + splits.validation + splits.test)
    if len({_compressed(config, count) for count in names}) == 1:
        return
    fixes = [f"coils.compress={min(names)} to compress them all"]
    if usable := next((count for count in names if _can_split(config, count)), None):
        fixes.append(f"dataset.coil_count={usable} to keep only those files")
    raise ConfigError(
        f"method={config.name('method')} makes a network for one coil count, but the scans have {_listing(names)}. "
        f"Add {', or '.join(fixes)}."
    )


def require_count(config: Config, inputs: Selection, wanted: int) -> None:
    """Refuse inputs that do not all come to the `wanted` coils of a checkpoint."""
    names = _names_by_count(inputs)
    if not (unfit := {count: files for count, files in names.items() if _compressed(config, count) != wanted}):
        return
    enough = sorted(count for count in names if count >= wanted)
    compress = f"coils.compress={wanted}"
    if len(enough) == len(names):
        fix = f"Add {compress}"
    elif enough and "coil_count" in config.tree["dataset"]:
        counts = str(enough if len(enough) > 1 else enough[0]).replace(" ", "")
        fix = f"Add dataset.coil_count={counts}" + (f" {compress}" if unfit.keys() & enough else "")
    else:
        fix = f"Train with coils.compress={min(names)}"
    limit = config.tree["coils"]["compress"]
    compressed = "" if limit is None else f", compressed to at most {limit}"
    raise ConfigError(f"This network is for {wanted} coils, and a scan has {_listing(unfit)}{compressed}. {fix}.")


def _names_by_count(selection: Selection) -> dict[int, list[str]]:
    """The commonest count comes first."""
    names: dict[int, list[str]] = {}
    for source, indices in {id(source): (source, own) for source, own in selection}.values():  # splits may share one
        names.setdefault(source.coils(indices[0]), []).append(source.info.name)
    return dict(sorted(names.items(), key=lambda item: (-len(item[1]), -item[0])))


def _compressed(config: Config, count: int) -> int:
    return min(count, config.tree["coils"]["compress"] or count)


def _can_split(config: Config, count: int) -> bool:
    """Whether the files with `count` coils can be selected, and fill all three splits."""
    if "coil_count" not in config.tree["dataset"]:
        return False
    level = subsets.log.level
    subsets.log.setLevel(logging.ERROR)  # the user has not chosen this subset
    try:
        make_splits(config.build("dataset", coil_count=count), config.build("training"), config.run.seed)
    except MriReconError:
        return False
    finally:
        subsets.log.setLevel(level)
    return True


def _listing(names: dict[int, list[str]]) -> str:
    return " or ".join(f"{count} ({abridged(files, _MOST_NAMED)})" for count, files in names.items())
