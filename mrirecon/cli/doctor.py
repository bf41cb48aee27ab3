"""`mrirecon doctor`: what is installed, where W&B would log, and whether a device computes what the CPU does."""

import platform
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata

from mrirecon.cli.arguments import compose_config, split_override
from mrirecon.config.tree import Config
from mrirecon.core.errors import ConfigError

_SHOWN = ("mrirecon", "torch", "numpy", "hydra-core", "wandb", "h5py")


def doctor(arguments: list[str]) -> int:
    if any(not re.match(r"(device|logger)[.=]", word) for word in arguments):
        raise ConfigError("Usage: mrirecon doctor [device=cuda] [device.index=1] [logger.mode=offline]")
    config = compose_config([f"{key}={text}" for key, text in map(split_override, arguments)])
    _section("Versions", _versions())
    _section("Extras", _extras())
    _section("W&B", _logging(config))
    _section("Devices", _devices())

    import torch

    from mrirecon.cli.device_checks import checks
    from mrirecon.core.devices import select_device

    settings = config.build("device")
    if settings.kind == "auto" and torch.cuda.is_available():  # a card that does not work is a failure here
        settings = replace(settings, kind="cuda")
    device, failed = select_device(settings), 0
    print(f"{device}, against the CPU")
    for name, passed, finding in checks(device, settings):
        failed += not passed
        print(f"  {'ok' if passed else 'FAILED':6}  {name:34} {finding}", flush=True)
    print(f"{failed} failed. Do not trust {device} with these; use device=cpu." if failed else "All checks passed.")
    return int(failed > 0)


def _section(title: str, lines: Iterator[str]) -> None:
    print(title)
    for line in lines:
        print(f"  {line}", flush=True)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _versions() -> Iterator[str]:
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    yield ", ".join(f"{package} {_version(package) or 'is missing'}" for package in _SHOWN)


def _extras() -> Iterator[str]:
    packages: dict[str, list[str]] = {}
    for requirement in metadata.requires("mrirecon") or []:
        if (match := re.match(r"([\w.-]+).*extra == ['\"](\w+)", requirement)) and match[2] not in ("all", "dev"):
            packages.setdefault(match[2], []).append(match[1])
    for extra, names in packages.items():
        missing = " and ".join(name for name in names if _version(name) is None)
        yield f"{extra:8} " + (f'lacks {missing}: pip install ".[{extra}]"' if missing else "installed")


def _logging(config: Config) -> Iterator[str]:
    from mrirecon.runs.wandb_client import client

    settings = config.build("logger")
    if settings.mode == "disabled":
        yield "disabled, as the logger's settings ask for that"
        return
    try:
        with client(settings) as found:
            yield f"{found.mode}, as {found.reason}"
            project = settings.project or found.own.project or "mrirecon"
            yield f"server {found.own.base_url}, project {project}; the server was not contacted"
    except Exception as error:
        yield f"off, as wandb does not start: {' '.join(str(error).split())}"


def _devices() -> Iterator[str]:
    import torch

    from mrirecon.core.devices import cores, why_unusable
    from mrirecon.core.precision import has_fast_bfloat16

    def state(device: torch.device) -> str:
        return why_unusable(device) or f"{'with' if has_fast_bfloat16(device) else 'no'} native bfloat16"

    yield f"cpu      {cores()} cores, {torch.get_num_threads()} threads, {state(torch.device('cpu'))}"
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        facts = f"{card.name}, {card.total_memory / 2**30:.0f} GB, capability {card.major}.{card.minor}"
        yield f"cuda:{index}   {facts}, {state(torch.device('cuda', index))}"
    if not torch.cuda.is_available():
        built = torch.version.cuda or torch.version.hip
        yield "cuda     " + (
            f"torch is built for {built}, but finds no GPU or driver" if built else "not in this torch"
        )
    if torch.backends.mps.is_available():
        yield f"mps      used only with device=mps, {state(torch.device('mps'))}"
