"""Choosing the torch device, and sizing work for it."""

import logging
import os
import subprocess
import sys
import warnings
from contextlib import suppress
from functools import cache

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError, is_out_of_memory
from mrirecon.core.settings import DeviceSettings

log = logging.getLogger(__name__)

_DEVICE_VALUES = 2**24  # in one kernel: enough to fill a GPU, and 128 MB of complex numbers
_BETTER_BUILD = "Install a build that supports it, as scripts/set_up.py does in a new .venv"


def select_device(settings: DeviceSettings) -> torch.device:
    """The torch device. `auto` takes CUDA where it works, and else the CPU. MPS is used only when asked for."""
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    kind = settings.kind if settings.kind != "auto" else "cuda" if torch.cuda.is_available() else "cpu"
    if kind == "cpu":
        if settings.kind == "auto":
            _warn_of_idle_gpu()
        return torch.device("cpu")
    count = torch.cuda.device_count() if kind == "cuda" else int(torch.backends.mps.is_available())
    if not count:
        raise ConfigError(f"device={kind} is not available to torch {torch.__version__} here. Use device=cpu.")
    index = int(os.environ.get("LOCAL_RANK", 0)) if settings.index is None else settings.index
    if index >= count:
        raise ConfigError(f"There is no {kind} device {index}. Set device.index between 0 and {count - 1}.")
    device = torch.device(kind, index)
    if problem := why_unusable(device):
        # Processes that train together cannot be on different kinds of device.
        if settings.kind != "auto" or int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ConfigError(f"{problem}, or use device=cpu.")
        log.warning(f"{problem}. The CPU is used instead.")
        return torch.device("cpu")
    if kind == "cuda":
        torch.cuda.set_device(index)
    return device


@cache  # once
def _warn_of_idle_gpu() -> None:
    if torch.backends.mps.is_available():
        log.warning("This Mac's GPU is not used. Check it with `mrirecon doctor device=mps`, then set device=mps.")
    elif os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1", "NoDevFiles") and (card := _nvidia_card()):
        cause = f"needs a newer driver for its CUDA {torch.version.cuda}" if torch.version.cuda else "has no CUDA"
        log.warning(
            f"The {card} is not used, as torch {torch.__version__} {cause}. {_BETTER_BUILD}, or set device=cpu."
        )


def _nvidia_card() -> str:
    with suppress(OSError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        return subprocess.run(query, capture_output=True, text=True, check=True, timeout=10).stdout.partition("\n")[0]
    return ""


def why_unusable(device: torch.device) -> str | None:
    """Why a device fails, if it does. torch lists a card that it has no kernels for, so only running some tells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            _try_kernels(device)
    except Exception as error:
        if is_out_of_memory(error) or "busy" in str(error):
            return f"{device} is full or in use. Choose another with device.index"
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        return f"torch {torch.__version__} cannot compute on {device} ({cause}). {_BETTER_BUILD}"
    return None


@cache  # only a success is kept, as a card may be full for a moment
def _try_kernels(device: torch.device) -> None:
    ones = torch.ones(2, 2, device=device)
    torch.fft.fft2(ones @ ones).cpu()


def images_at_once(device: torch.device, values: int) -> int:
    """How many arrays of this size to process together. A CPU does best with one, which stays in its cache."""
    return 1 if device.type == "cpu" else max(_DEVICE_VALUES // values, 1)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device from pinned memory. A plain copy to a GPU waits until that has done all its work."""
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
