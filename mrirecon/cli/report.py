"""`mrirecon report`: tables, plots and an HTML page from finished runs. That needs no torch."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.reports.results import STUDY_SUFFIX, Place, Study, read_study
from mrirecon.reports.table_text import as_plain_text
from mrirecon.reports.tables import Table, build_tables
from mrirecon.reports.writing import PAGE, Shown, write_report
from mrirecon.runs.folder import RunFolder, locked

log = logging.getLogger(__name__)

_USAGE = """\
Usage: mrirecon report FOLDER... [output=FOLDER] [metrics=[lpips,…]] [roi=object|FILE] [slice=N] [inset=[y,x,side]]
Each FOLDER is a run, a sweep, an experiment, or holds some at any depth.
The report goes to FOLDER/report, for several folders to outputs/report, or to output.
metrics, roi and vgg16_path add scores to the runs, from their stored images.
slice, as N or INPUT:N, and inset choose what the figures for print show."""
_KEYS = ("output", "metrics", "roi", "vgg16_path", "slice", "inset")


def report(arguments: list[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(_USAGE)
        return 0
    typed = {key: text for key, equals, text in (word.partition("=") for word in arguments) if equals and key in _KEYS}
    folders = [Path(word).expanduser() for word in arguments if word.partition("=")[0] not in typed]
    if not folders:
        raise ConfigError(f"mrirecon report needs a folder.\n{_USAGE}")
    for folder in folders:
        if not folder.is_dir():
            raise ConfigError(f"{folder} is not a folder.\n{_USAGE}")
    inset = _listed(typed["inset"]) if "inset" in typed else None
    if inset is not None and (len(inset) != 3 or not all(map(str.isdecimal, inset))):
        raise ConfigError(
            f"inset={typed['inset']} must be three whole numbers of pixels: its centre and size, [y,x,side]."
        )
    if typed.keys() & {"metrics", "roi"}:
        _add_scores(folders, typed)
    tables = [table for study in find_studies(folders) for table in build_tables(study)]
    if not tables:
        raise DataError(f"There is no finished run in {', '.join(map(str, folders))}. A finished run has metrics.json.")
    for folder in folders:
        if not any(RunFolder(record.parent).finished for record in folder.rglob("run.json")):
            log.warning(f"{folder} holds no finished run, so it adds nothing to the report.")
    default = folders[0] / "report" if len(folders) == 1 else Path("outputs/report")
    target = Path(typed["output"]).expanduser() if "output" in typed else default
    write_report(target, tables, shown=Shown(typed.get("slice"), list(map(int, inset)) if inset else None))
    print_tables(target, tables)
    return 0


def _listed(text: str) -> list[str]:
    return [item for part in text.strip("[]").split(",") if (item := part.strip(" '\""))]


def _add_scores(folders: Sequence[Path], typed: dict[str, str]) -> None:
    from mrirecon.runs.further_scores import FurtherScores

    scores = FurtherScores(_listed(typed.get("metrics", "")), typed.get("roi"), typed.get("vgg16_path"))
    for run in (RunFolder(record.parent) for record in find_all(folders, "run.json")):
        if run.finished and scores.lacking(run):
            with locked(run.path, wait=True):
                scores.add_to(run)


def print_tables(folder: Path, tables: Sequence[Table]) -> None:
    print(*map(as_plain_text, tables), sep="\n\n", end="\n\n")
    if len(tables) > 1:
        print("Runs on other scans, or scored in another way, stand in separate tables.")
        trained = [line.run for table in tables for line in table.lines if "splits" in line.run.metrics]
        if len({run.data_seed for run in trained}) > 1:
            print("The seed also draws the subjects to test on. To pool the seeds, fix those with sampling.seed=0.")
    print(f"Tables and plots: {folder}\nPage: {folder / PAGE}")


def find_studies(folders: Sequence[Path]) -> list[Study]:
    """The studies in these folders: each experiment, then all their other runs together."""
    studies = list(map(read_study, find_all(folders, f"*{STUDY_SUFFIX}")))
    claimed = {(study.folder / place.run).resolve() for study in studies for place in study.places}
    others = [record.parent for record in find_all(folders, "run.json") if record.parent not in claimed]
    finished = [folder for folder in others if RunFolder(folder).finished]
    if len(finished) < len(others):
        log.warning(f"{len(others) - len(finished)} of the runs are not finished, and are left out.")
    if finished:
        root = Path(os.path.commonpath([folder.resolve() for folder in folders]))
        places = [Place(Path(os.path.relpath(folder, root)).as_posix()) for folder in finished]
        studies.append(Study(root, "Other runs" if studies else "Runs", places))
    return studies


def find_all(folders: Sequence[Path], pattern: str) -> list[Path]:
    return list(dict.fromkeys(path.resolve() for folder in folders for path in sorted(folder.rglob(pattern))))
