"""`mrirecon inspect`: what a file holds, how it will be read, and the command that reconstructs it."""

from pathlib import Path

from mrirecon.cli.arguments import FILE_DATASETS, compose_config, dataset_name, split_override
from mrirecon.cli.flags import parse_flags
from mrirecon.cli.search_path import search_folders
from mrirecon.config.options import searched, searching, shipped_options
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.shell import joined, quoted

_USAGE = """\
Usage: mrirecon inspect FILE [dataset.KEY=VALUE...] [correct.KEY=false] [output=FOLDER] [--config-dir DIR dataset=NAME]
FILE may be a folder or a glob. The preview picture goes to outputs/inspect, or to FOLDER.
mrirecon dataset=file --help lists the keys."""
_FOLDER_FLAGS = ("--config-dir", "-cd")


def inspect(arguments: list[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return 0
    flags = parse_flags(arguments) if any(word.partition("=")[0] in _FOLDER_FLAGS for word in arguments) else None
    with searching([] if flags is None else search_folders(flags)):
        return _inspect(arguments if flags is None else flags.words)


def _inspect(arguments: list[str]) -> int:
    path, settings = _parse(arguments)
    folder = Path(settings.pop("output", "outputs/inspect")).expanduser()
    words = [f"dataset={settings.pop('dataset', 'file')}", *(f"{key}={text}" for key, text in settings.items())]
    config = compose_config(words)
    from mrirecon.data.formats.options import override
    from mrirecon.evaluation.inspection import describe, labelled, save_preview
    from mrirecon.pipeline.correcting import Corrector
    from mrirecon.pipeline.reading import Reader
    from mrirecon.sampling.acquired import AsMeasured

    dataset = config.build("dataset", **({} if path is None else {"path": path}))
    for source in dataset.open():
        reader, chosen = Reader(source, config), source.chosen(dataset.slices)
        scan = reader.read(index := chosen[len(chosen) // 2])
        measured = Corrector(reader.settings, AsMeasured())(scan).sampled.measured
        print(describe(reader.described, scan, index, measured.origin.findings))
        try:
            save_preview(picture := folder / f"{source.info.name}.png", measured)
            print(labelled("preview", str(picture)), end="\n\n")
        except DataError as error:  # the description is still of use in a read-only folder
            print(labelled("no preview", str(error)), end="\n\n")
    others = [quoted(word) for word in words[1:] if not word.startswith("dataset.path=")]
    folders = [f"--config-dir {quoted(str(folder))}" for folder in searched()]
    print(
        "To reconstruct:\n  mrirecon", *folders, words[0], override("path", dataset.path), *others, "sampling=acquired"
    )
    return 0


def _parse(arguments: list[str]) -> tuple[str | None, dict[str, str]]:
    """The file, unless `dataset.path` names it, and the settings as typed. A file's name may hold `=`."""
    words = [word for word in arguments if _is_setting(word)]
    paths = [word for word in arguments if not _is_setting(word)]
    settings = dict(map(split_override, words))
    if len(paths) + ("dataset.path" in settings) != 1:
        found = f", not {joined(paths[:3])}. Quote a glob or a name with spaces" if paths else ""
        raise ConfigError(f"mrirecon inspect takes one file and dataset settings{found}.\n{_USAGE}")
    if dataset_name(settings.get("dataset", "file")) in set(shipped_options("dataset")) - set(FILE_DATASETS):
        raise ConfigError(f"mrirecon inspect reads files, so dataset must be one of: {', '.join(FILE_DATASETS)}.")
    return (paths[0] if paths else None), settings


def _is_setting(word: str) -> bool:
    key, equals, _ = word.lstrip("+").partition("=")
    return bool(equals) and (key in ("dataset", "output") or key.startswith(("dataset.", "correct.")))
