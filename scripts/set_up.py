"""Make the virtual environment .venv, with the tested versions and a torch that suits this computer.

Usage: python scripts/set_up.py [EXTRAS]. It does nothing if .venv is up to date.
"""

from __future__ import annotations

import hashlib
import platform
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_INDEX = "https://download.pytorch.org/whl/"
_LEAST_CAPABILITY, _LEAST_DRIVER = 7.5, 580  # of CUDA 13, which PyPI's torch is built for
_NEWEST_FOR_CUDA_12 = 9.0
_LEAST_MACOS = 14


@dataclass(frozen=True)
class Torch:
    """Where torch comes from. Unless it is `pinned`, pip takes the newest that has a build."""

    pinned: bool = True
    index: str | None = None
    reason: str = ""


def choose_torch(system: str, machine: str, macos: str, cards: list[tuple[float, int]]) -> Torch:
    """`cards` holds each NVIDIA card's compute capability and its driver's major version."""
    if system == "Darwin" and machine != "arm64":
        sys.exit(
            "error: PyPI has no torch 2.9 or later for Intel Macs. On Apple silicon, use a Python for arm64. On an "
            "Intel Mac, use Linux in a container, or a conda environment that has pytorch>=2.9, and run `pip install .`"
        )
    if system == "Darwin" and int(macos.partition(".")[0] or _LEAST_MACOS) < _LEAST_MACOS:
        return Torch(False, None, f"The tested versions need macOS {_LEAST_MACOS}, so older ones are taken.")
    if not cards:
        return Torch()
    (oldest, driver), newest = min(cards), max(cards)[0]
    if (oldest < _LEAST_CAPABILITY or driver < _LEAST_DRIVER) and newest <= _NEWEST_FOR_CUDA_12:
        return Torch(False, f"{_INDEX}cu126", "This card or its driver is too old for CUDA 13, so CUDA 12.6 is taken.")
    advice = f"Update the NVIDIA driver to {_LEAST_DRIVER} or later to use this card." if driver < _LEAST_DRIVER else ""
    return Torch(system != "Windows", f"{_INDEX}cu130" if system == "Windows" else None, advice)


def nvidia_cards() -> list[tuple[float, int]]:
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=compute_cap,driver_version", "--format=csv,noheader"]
        lines = subprocess.run(query, capture_output=True, text=True, check=True, timeout=30).stdout.splitlines()
        return [(float(card), int(driver.partition(".")[0])) for card, driver in (line.split(",") for line in lines)]
    return []


def install(python: Path, extras: str, torch: Torch) -> None:
    pins = (ROOT / "scripts/constraints.txt").read_text().splitlines()
    if not torch.pinned:  # an older torch has its own demands, and an older system may lack other builds too
        pins = [pin for pin in pins if torch.index and not pin.startswith(("torch=", "setuptools=", "sympy="))]
    with tempfile.TemporaryDirectory() as folder:
        (constraints := Path(folder, "constraints.txt")).write_text("\n".join(pins))
        pip = [str(python), "-m", "pip", "install", "--quiet", "--prefer-binary"]
        if torch.index:
            subprocess.run([*pip, "--index-url", torch.index, "torch>=2.9"], check=True)
        wanted = f".[{extras}]" if extras else "."
        subprocess.run([*pip, "--constraint", str(constraints), "--editable", wanted], check=True, cwd=ROOT)


def main(extras: str = "") -> None:
    python = ROOT / ".venv" / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    stamp = ROOT / ".venv" / f"installed-{extras or 'core'}"
    files = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "scripts/constraints.txt"))
    wanted = hashlib.sha256(bytes(ROOT) + files).hexdigest()
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    if not python.exists() and not (3, 11) <= sys.version_info < (3, 14):
        sys.exit("error: mrirecon needs Python 3.11, 3.12 or 3.13. Install one, and run scripts/set_up.py with it.")
    torch = choose_torch(platform.system(), platform.machine(), platform.mac_ver()[0], nvidia_cards())
    print(f"Installing into .venv. This takes a few minutes, once. {torch.reason}".rstrip(), file=sys.stderr)
    try:
        if not python.with_name(python.name.replace("python", "pip")).exists():
            subprocess.run([sys.executable, "-m", "venv", str(ROOT / ".venv")], check=True)
        install(python, extras, torch)
    except subprocess.CalledProcessError:
        sys.exit("error: the installation failed, for the reason above. docs/running.md has other ways to install.")
    stamp.write_text(wanted)


if __name__ == "__main__":
    main(*sys.argv[1:2])
