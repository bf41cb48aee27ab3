"""Choosing the torch device."""

import os

import torch

from mrirecon.core.errors import ConfigError
from mrirecon.core.settings import DeviceSettings


def select_device(settings: DeviceSettings) -> torch.device:
    """`auto` takes CUDA where there is one, and otherwise the CPU. MPS is used only when asked for."""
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
    if kind == "cuda":
        torch.cuda.set_device(index)
    return torch.device(kind, index)
