"""Mixed precision, where the hardware makes it faster."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch


@cache
def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 products run natively. Emulated ones are slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and native()


def has_float64(device: torch.device) -> bool:
    """Whether a device has double precision. MPS has none, and of other kinds it is not known."""
    return device.type in ("cpu", "cuda")


def mixed_precision(device: torch.device, wanted: bool = True) -> AbstractContextManager[object]:
    """Run matrix products and convolutions in bfloat16, if it is wanted and fast."""
    return torch.autocast(device.type, torch.bfloat16, enabled=wanted and has_fast_bfloat16(device))


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """A context in which operations run in the precision of their inputs."""
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()
