"""Computational cost of one pass over one slice, counted from its operations and so alike on every device."""

import weakref
from dataclasses import replace
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from mrirecon.core.method import Method
from mrirecon.core.progress import silent
from mrirecon.core.scan import Measurement
from mrirecon.core.seeding import seeded
from mrirecon.pipeline.configured import stages
from mrirecon.pipeline.ensemble import with_ensemble
from mrirecon.pipeline.pretrained import Trained
from mrirecon.pipeline.reading import Reader
from mrirecon.runs.job import Job
from mrirecon.training.trainable import Trainable


def job_cost(job: Job) -> dict[str, float]:
    """The cost of the job's first slice. A network that is fitted to the scan is counted without its fit."""
    config, (source, indices) = job.config, job.inputs[0]
    method, scan = config.build("method"), Reader(source, config).read(indices[0])
    if isinstance(method, Trainable):
        with seeded("unused weights"):
            coils = min(scan.acquired.coils, config.tree["coils"]["compress"] or scan.acquired.coils)
            method = Trained(method, method.network(coils).eval(), coils, mixed_precision=False)
    else:
        unfitted = {key: value for key, value in (("steps", 0), ("mixed_precision", False)) if hasattr(method, key)}
        method = replace(method, **unfitted)
    corrector, solver = stages(config, method, torch.device("cpu"), cache=job.cache)
    with seeded("unused weights"):
        return cost(with_ensemble(method), solver.calibrated(corrector(scan)).measured)


def cost(method: Method, measured: Measurement) -> dict[str, float]:
    """The multiply-adds of matrix products and convolutions, and the most that weights and new tensors hold at once.

    Methods branch on their mask, so the pass is a real one: the meta device cannot run them.
    """
    with torch.no_grad():
        with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:  # fused attention is not counted
            method.reconstruct(measured, silent)
        with TensorMemory() as memory:
            method.reconstruct(measured, silent)
    weights = sum(weight.nbytes for weight in method.network.parameters()) if isinstance(method, Trained) else 0
    return {"giga_multiply_adds": counter.get_total_flops() / 2e9, "tensor_memory_mb": (memory.peak + weights) / 2**20}


class TensorMemory(TorchDispatchMode):
    """The peak memory, in bytes, of the tensors that are made within the block. Views add nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._held = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        old = _storages([*args, *(kwargs or {}).values()])
        for address, storage in _storages(result if isinstance(result, tuple | list) else [result]).items():
            if address not in old:
                self._change(storage.nbytes())
                weakref.finalize(storage, self._change, -storage.nbytes())
        return result

    def _change(self, size: int) -> None:
        self._held += size
        self.peak = max(self.peak, self._held)


def _storages(values: Any) -> dict[int, torch.UntypedStorage]:
    storages = (value.untyped_storage() for value in values if isinstance(value, torch.Tensor))
    return {storage.data_ptr(): storage for storage in storages}
