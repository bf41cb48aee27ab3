"""Distributed data-parallel (DDP) training under `torchrun`. Without it, the world is this process alone."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class ProcessGroup:
    rank: int = 0
    size: int = 1

    @staticmethod
    def from_environment() -> ProcessGroup:
        return ProcessGroup(int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1)))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def join(self, device: torch.device) -> None:
        """Join the group. NCCL is asked for only on GPUs, and only where torch has it: on Windows it does not."""
        if self.size > 1 and not distributed.is_initialized():
            with_nccl = device.type == "cuda" and distributed.is_nccl_available()
            distributed.init_process_group("cpu:gloo,cuda:nccl" if with_nccl else "gloo")

    def leave(self) -> None:
        if self.size > 1 and distributed.is_initialized():
            distributed.destroy_process_group()

    def train_together(
        self, folder: Path | None, device: torch.device, train: Callable[[Path], Outcome]
    ) -> Outcome | None:
        """Train into the leader's `folder`, if it names one, and then part. Every process calls this once.

        The others must not wait, and time out, while the leader tests.
        """
        self.join(device)
        named = self.from_leader(folder and str(folder))
        outcome = None if named is None else train(Path(named))
        self.leave()
        return outcome

    def from_leader(self, value: Any = None) -> Any:
        """The leader's `value`, in every process."""
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box, 0, device=torch.device("cpu"))
        return box[0]

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """The `SUM` or `MAX` over the processes."""
        if self.size > 1:
            distributed.all_reduce(values, getattr(distributed.ReduceOp, how))
        return values

    def total(self, values: Tensor) -> Tensor:
        """The sum over the processes, through which gradients pass. Each must also go back through it."""
        return _Total.apply(values) if self.size > 1 else values

    def wrap(self, module: nn.Module) -> nn.Module:
        """`module`, with its gradients averaged over the processes."""
        return DistributedDataParallel(module, find_unused_parameters=True) if self.size > 1 else module


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        summed = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(summed)
        return summed

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        """Every process's loss depends on the sum, so their gradients add up too."""
        return _Total.apply(gradient)


def unsynchronised(module: nn.Module, wanted: bool) -> AbstractContextManager[Any]:
    """Accumulate gradients locally, until a later backward pass averages them all."""
    return module.no_sync() if wanted and isinstance(module, DistributedDataParallel) else nullcontext()
