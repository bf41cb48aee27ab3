"""Random streams that depend on the seed and on what they are for, never on what ran before."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive_seed(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4], "little")


def generator(*parts: object) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*parts))


def draws_on(device: torch.device) -> torch.device:
    """The device of a fit's random draws: its own, so that it need not wait. `seeded` does not reach MPS."""
    return torch.device("cpu") if device.type == "mps" else device


@contextmanager
def seeded(*parts: object) -> Iterator[None]:
    """Seed torch's own generators, from which modules draw their weights, and restore the caller's afterwards."""
    in_use = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=in_use):
        torch.default_generator.manual_seed(derive_seed(*parts))
        if in_use:
            torch.cuda.manual_seed(derive_seed(*parts))
        yield
