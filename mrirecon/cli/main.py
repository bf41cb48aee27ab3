"""The `mrirecon` command. Heavy modules are imported only once the arguments are known to be right."""

from __future__ import annotations

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import TYPE_CHECKING, NoReturn

from mrirecon.cli.flags import parse_flags
from mrirecon.cli.process import tune_process
from mrirecon.cli.symbols import spell_out_symbols
from mrirecon.core.errors import ConfigError, MriReconError, Stopped, is_out_of_memory
from mrirecon.core.shell import unquoted

if TYPE_CHECKING:
    from mrirecon.cli.request import Request
    from mrirecon.config.tree import Config

_COMMANDS = ("inspect", "report", "runs", "render", "doctor")


def run() -> NoReturn:
    """The entry point of the process, which unlike a caller of `main` is ours to tune."""
    tune_process()
    spell_out_symbols()
    code = main()
    gc.freeze()  # spares the exit a walk through all of torch's objects
    sys.exit(code)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for a failed run, 2 for a wrong command, or 128 + a stopping signal."""
    with _console():
        try:
            return _dispatch(list(map(unquoted, sys.argv[1:] if arguments is None else arguments)))
        except MriReconError as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, ConfigError) else 1
        except BrokenPipeError:  # such as mrirecon --help | head
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt as stop:
            print("Stopped. The same command continues from what is finished.", file=sys.stderr)
            return 128 + (stop.signal if isinstance(stop, Stopped) else signal.SIGINT)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            print(
                "error: Out of memory. Use preset=fast, coils.compress=8, a smaller image, or training.batch_part=1.",
                file=sys.stderr,
            )
            return 1


def _dispatch(arguments: list[str]) -> int:
    if arguments and arguments[0] in _COMMANDS:
        return getattr(importlib.import_module(f"mrirecon.cli.{arguments[0]}"), arguments[0])(arguments[1:])
    flags = parse_flags(arguments[1:] if arguments[:1] == ["run"] else arguments)
    if flags.version:
        print(f"mrirecon {metadata.version('mrirecon')}")
        return 0
    if flags.shell_completion:
        from mrirecon.cli.completion import complete

        return complete(flags.words)
    from mrirecon.cli.search_path import search_folders
    from mrirecon.config.options import searching

    with searching(search_folders(flags)):
        return _answer(flags)


def _answer(flags: argparse.Namespace) -> int:
    if flags.help:
        from mrirecon.cli.help import help_text

        typed = {key.lstrip("+"): value for key, _, value in (word.partition("=") for word in flags.words)}
        print(help_text(typed, "all" in flags.words))
        return 0
    from mrirecon.cli.arguments import read_config_file
    from mrirecon.cli.request import read_request
    from mrirecon.cli.search_path import is_stored

    base = {} if flags.config is None else read_config_file(flags.config, flags.words)
    request = read_request(flags.words, base, flags.config is not None and is_stored(flags.config))
    if flags.info:
        from mrirecon.cli.info import print_info

        return print_info(flags.info, request)
    if request.objective is not None and request.hydra_value("hydra/sweeper", "basic") == "basic":
        raise ConfigError("objective is what a search optimises. Add -m hydra/sweeper=optuna, or leave it out.")
    many = flags.multirun or request.experiment is not None or request.hydra_value("hydra.mode", "") == "MULTIRUN"
    if many or request.hydra.keys() & {"hydra/launcher", "hydra/sweeper"}:
        return _run_many(request, flags)
    return _run_one(request, flags)


def _run_one(request: Request, flags: argparse.Namespace) -> int:
    from mrirecon.cli.arguments import compose_config

    config = compose_config(request.words, request.base)
    if request.hydra:
        from mrirecon.cli.plugins import HydraPlugins

        HydraPlugins(request).check()
    if flags.cfg:
        return _print_configs([config])
    from mrirecon.cli.idle_keys import warn_of_idle_keys
    from mrirecon.cli.single import run_single
    from mrirecon.runs.job import Job
    from mrirecon.training.distributed import ProcessGroup

    if ProcessGroup.from_environment().leads:
        warn_of_idle_keys(request, [Job(config)])
    if flags.dry_run:
        job = Job(config).as_begun()
        print(f"{'done' if job.finished else 'to do':5}  {job.folder.path}")
        return 0
    return run_single(config)


def _run_many(request: Request, flags: argparse.Namespace) -> int:
    from mrirecon.cli.experiment import plan_experiment
    from mrirecon.cli.planning import plan_sweep
    from mrirecon.cli.plugins import HydraPlugins
    from mrirecon.cli.search import plan_search, run_search

    plugins = HydraPlugins(request)
    plugins.check()
    searches = plugins.sweeper != "basic"
    plan = (plan_search if searches else plan_sweep if request.experiment is None else plan_experiment)(request)
    if flags.cfg:
        return _print_configs([cell.config for cell in plan.cells])
    if searches:
        return run_search(plan, request, flags.dry_run)
    from mrirecon.cli.sweep import run_plan

    return run_plan(plan, plugins, flags.dry_run)


def _print_configs(configs: Sequence[Config]) -> int:
    import yaml

    unicode = "utf" in (sys.stdout.encoding or "utf").lower()  # or else YAML's escapes keep every letter of a path
    print(yaml.safe_dump_all([config.public() for config in configs], sort_keys=False, allow_unicode=unicode), end="")
    return 0


class _Console(logging.Handler):
    """A log handler that prints above the progress bar, and each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        message = record.getMessage()
        if record.levelno < logging.WARNING:
            tqdm.write(message, sys.stderr)
        elif message not in self._warned:
            self._warned.add(message)
            tqdm.write(f"{record.levelname.lower()}: {message}", sys.stderr)


@contextmanager
def _console() -> Iterator[None]:
    """Show the package's log, and treat SIGTERM like Ctrl-C."""

    def stop(number: int, _: object) -> NoReturn:
        raise Stopped(number)

    logger, handler = logging.getLogger("mrirecon"), _Console()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    previous = signal.signal(signal.SIGTERM, stop) if threading.current_thread() is threading.main_thread() else None
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
