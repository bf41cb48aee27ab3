"""`mrirecon report`: tables, plots and an HTML page from finished runs. It needs no torch."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.reports.results import STUDY_SUFFIX, Place, Study, read_study
from mrirecon.reports.table_text import as_plain_text
from mrirecon.reports.tables import Table, build_tables
from mrirecon.reports.writing import PAGE, write_report
from mrirecon.runs.folder import RunFolder

log = logging.getLogger(__name__)

_USAGE = """\
Usage: mrirecon report FOLDER... [output=FOLDER]
Each FOLDER is a run, a sweep, an experiment, or holds some at any depth.
The report goes to FOLDER/report, for several folders to outputs/report, or to output."""


def report(arguments: list[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return 0
    outputs = [word.removeprefix("output=") for word in arguments if word.startswith("output=")]
    folders = [Path(word).expanduser() for word in arguments if not word.startswith("output=")]
    if not folders:
        raise ConfigError(f"mrirecon report needs a folder.\n{_USAGE}")
    for folder in folders:
        if not folder.is_dir():
            raise ConfigError(f"{folder} is not a folder.\n{_USAGE}")
    tables = [table for study in find_studies(folders) for table in build_tables(study)]
    if not tables:
        raise DataError(f"There is no finished run in {', '.join(map(str, folders))}. A finished run has metrics.json.")
    for folder in folders:
        if not any(RunFolder(record.parent).finished for record in folder.rglob("run.json")):
            log.warning(f"{folder} holds no finished run, so it adds nothing to the report.")
    default = folders[0] / "report" if len(folders) == 1 else Path("outputs/report")
    target = Path(outputs[-1]).expanduser() if outputs else default
    write_report(target, tables)
    print_tables(target, tables)
    return 0


def print_tables(folder: Path, tables: Sequence[Table]) -> None:
    print(*map(as_plain_text, tables), sep="\n\n", end="\n\n")
    if len(tables) > 1:
        print("Runs on other scans, or scored in another way, stand in separate tables.")
    print(f"Tables and plots: {folder}\nPage: {folder / PAGE}")


def find_studies(folders: Sequence[Path]) -> list[Study]:
    """The studies in these folders: each experiment, then all their other runs together."""
    studies = list(map(read_study, _find(folders, f"*{STUDY_SUFFIX}")))
    claimed = {(study.folder / place.run).resolve() for study in studies for place in study.places}
    others = [record.parent for record in _find(folders, "run.json") if record.parent not in claimed]
    finished = [folder for folder in others if RunFolder(folder).finished]
    if len(finished) < len(others):
        log.warning(f"{len(others) - len(finished)} of the runs are not finished, and are left out.")
    if finished:
        root = Path(os.path.commonpath([folder.resolve() for folder in folders]))
        places = [Place(Path(os.path.relpath(folder, root)).as_posix()) for folder in finished]
        studies.append(Study(root, "Other runs" if studies else "Runs", places))
    return studies


def _find(folders: Sequence[Path], pattern: str) -> list[Path]:
    return list(dict.fromkeys(path.resolve() for folder in folders for path in sorted(folder.rglob(pattern))))
