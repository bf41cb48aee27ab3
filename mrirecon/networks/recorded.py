"""A torch module recorded as a list of tensor operations, so that a stored field is drawn without its class.

No module is imported for it, and no Python runs from it: only torch's own operators on tensors.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mrirecon.core.errors import DataError

_POINTS = 2039  # that it is recorded for, and takes at a time
_NAMED = (torch.dtype, torch.layout, torch.memory_format)
_NOT_ON_TENSORS = ("from_file", "save", "_print")

Tape = dict[str, Any]


class Recorded(nn.Module):
    """It maps `(point, inputs)` to `(point, outputs)` on the CPU, as the module did."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape
        self.anchor = nn.Parameter(torch.zeros(0))  # a field tells its device by a parameter

    def forward(self, points: Tensor) -> Tensor:
        padded = nn.functional.pad(points, (0, 0, 0, -len(points) % _POINTS))
        return torch.cat([self._replay(part.clone()) for part in padded.split(_POINTS)])[: len(points)]

    def _replay(self, points: Tensor) -> Tensor:
        values: dict[int, Tensor] = {0: points, **self.tape["constants"]}

        def decoded(item: Any) -> Any:
            if isinstance(item, list):
                return list(map(decoded, item))
            if not isinstance(item, dict):
                return item
            found = values[item["tensor"]] if "tensor" in item else getattr(torch, item["torch"])
            return found if isinstance(found, (Tensor, *_NAMED)) else None

        for name, arguments, keywords, results in self.tape["operations"]:
            found = _operator(name)(*decoded(arguments), **{key: decoded(item) for key, item in keywords.items()})
            values.update(zip(results, _tensors(found), strict=True))
        return values[self.tape["result"]]


@torch.no_grad()
def record(module: nn.Module, inputs: int) -> Tape | None:
    """Of a module on the CPU. None if other points take another way through it, as after an `if` on their values."""
    if isinstance(module, Recorded):
        return module.tape
    points, others = 2 * torch.rand(2, _POINTS, inputs, generator=torch.Generator().manual_seed(0)) - 1
    with _Recorder(points) as recorder:
        result = module(points)
    tape = {"operations": recorder.operations, "constants": recorder.constants, "result": recorder.number(result)}
    try:
        alike = torch.allclose(
            Recorded(tape)(others[:99].sort(0).values), module(others[:99].sort(0).values), 1e-3, 1e-4
        )
    except (RuntimeError, IndexError, AttributeError, DataError):
        return None
    return tape if alike and recorder.plain else None


class _Recorder(TorchDispatchMode):
    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.operations: list[tuple[Any, ...]] = []
        self.constants: dict[int, Tensor] = {}
        self.plain, self._seen = True, {id(points): (0, points)}  # the tensors are held, so that no id comes again

    def number(self, tensor: Tensor, is_result: bool = False) -> int:
        if id(tensor) not in self._seen:
            self._seen[id(tensor)] = len(self._seen), tensor
            self.constants |= {} if is_result else {len(self._seen) - 1: tensor.detach()}
        return self._seen[id(tensor)][0]

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        arguments, keywords = self._encoded(args), {key: self._encoded(item) for key, item in (kwargs or {}).items()}
        found = function(*args, **(kwargs or {}))
        results = [self.number(tensor, is_result=True) for tensor in _tensors(found)]
        self.operations.append((str(function), arguments, keywords, results))
        return found

    def _encoded(self, item: Any) -> Any:
        if isinstance(item, list | tuple):
            return list(map(self._encoded, item))
        if isinstance(item, Tensor):
            return {"tensor": self.number(item)}
        if isinstance(item, _NAMED):
            return {"torch": str(item).removeprefix("torch.")}
        self.plain &= isinstance(item, torch.device | bool | int | float | complex | str | None)
        return item


def _tensors(found: Any) -> list[Tensor]:
    return [item for item in tree_leaves(found) if isinstance(item, Tensor)]


def _operator(name: str) -> Callable[..., Any]:
    space, operator, overload = name.split(".")
    found = getattr(getattr(torch.ops.aten, operator, None), overload, None) if space == "aten" else None
    if not isinstance(found, torch._ops.OpOverload) or operator in _NOT_ON_TENSORS:
        raise DataError(f"The field uses the operator {name}, which cannot be run here. Fit it again with this torch.")
    return found
