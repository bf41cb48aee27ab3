"""Choosing the torch device, and sizing work for it."""

import logging
import os
import sys
import warnings
from functools import cache

import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError, is_out_of_memory
from mrirecon.core.settings import DeviceSettings

log = logging.getLogger(__name__)

_DEVICE_VALUES = 2**24  # in one kernel: enough to fill a GPU, and 128 MB of complex numbers


def select_device(settings: DeviceSettings) -> torch.device:
    """The torch device. `auto` takes CUDA where it works, and else the CPU. MPS is used only when asked for."""
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    kind = settings.kind if settings.kind != "auto" else "cuda" if torch.cuda.is_available() else "cpu"
    if kind == "cpu":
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


def why_unusable(device: torch.device) -> str | None:
    """Why a device fails, if it does. torch lists a card that it has no kernels for, so only running some tells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            _try_kernels(device)
    except Exception as error:
        if is_out_of_memory(error) or "busy" in str(error):
            return f"{device} is full or in use. Choose another with device.index"
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        return f"torch {torch.__version__} cannot compute on {device} ({cause}). Install a build that supports it"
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
