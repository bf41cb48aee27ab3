"""A second torch device that computes on the CPU under a GPU's rules.

It refuses what CUDA refuses: tensors of two devices in one operation, a CPU generator, `.numpy()` and fused Adam on
unequal layouts. It casts by CUDA's autocast lists, can refuse float64 as MPS does, and counts the waits for the device.
It knows nothing of real kernels, memory, speed, streams, NCCL or `torch.cuda`.

It rests on torch's experimental Python backend, and cannot be taken out of a process again.
"""

import re
import traceback
from collections import Counter
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch
from torch.utils import _pytree as tree
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

KIND = "virtual"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

_READS_BACK = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_consecutive"}
_INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
_ALSO_TAKE_NUMBERS = {"where", "fill_", "masked_fill", "masked_fill_", "floor_divide", *_INDEXES}
_active = []
_kept = []  # torch drops a library's kernels with the library


class Remote(torch.Tensor):
    """A tensor of the device. `values_here` is the CPU tensor that really holds it."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout, device=torch.device(KIND, 0))
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.values_here = values
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Rules().__torch_dispatch__(operation, types, args, kwargs)

    def __repr__(self):
        return f"Remote({self.values_here})"

    def __reduce_ex__(self, protocol):
        return self.values_here.__reduce_ex__(protocol)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"A tensor on {KIND} is no NumPy array.")
        return self.cpu().numpy(force=True)

    def tolist(self):
        return self.cpu().tolist()


class Rules(TorchDispatchMode):
    """Carries out every operation that involves the device. `waits` counts them by the line that caused them."""

    def __init__(self, doubles=True):
        super().__init__()
        self.doubles, self.waits = doubles, Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree.tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        starts_there = any(isinstance(tensor, Remote) for tensor in tensors)
        ends_there = torch.device(kwargs["device"]).type == KIND if kwargs.get("device") else starts_there
        if not (starts_there or ends_there):
            return operation(*args, **kwargs)
        _refuse_misuse(operation, args, kwargs, tensors)
        queued = ends_there and kwargs.get("non_blocking")
        if _waits(operation, args, copied=starts_there != ends_there and not queued):
            self.waits[_cause()] += 1
        kwargs |= {"device": "cpu"} if kwargs.get("device") else {}
        plain_args, plain_kwargs = tree.tree_map_only(Remote, lambda tensor: tensor.values_here, (args, kwargs))
        written = {id(getattr(tensor, "values_here", tensor)): tensor for tensor in tensors}

        def deliver(result):
            if operation._schema.is_mutable and id(result) in written:
                return _reshaped(written[id(result)], result)
            if ends_there and not self.doubles and result.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{operation} puts {result.dtype} on a device that has no such type.")
            return Remote(result) if ends_there else result

        return tree.tree_map_only(torch.Tensor, deliver, operation(*plain_args, **plain_kwargs))


def _name(operation):
    return operation.overloadpacket.__name__


def _indices(operation, args):
    return [index for index in args[1] if index is not None] if _name(operation) in _INDEXES else []


def _refuse_misuse(operation, args, kwargs, tensors):
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} has a generator of the CPU.")
    if _name(operation) == "_fused_adam_":
        for together in zip(*args[:4], strict=True):
            if len({tensor.squeeze().stride() for tensor in together}) > 1:
                raise RuntimeError("Fused Adam got a parameter, a gradient and moments of different layouts.")
    takes_numbers = torch.Tag.pointwise in operation.tags or _name(operation) in _ALSO_TAKE_NUMBERS
    for tensor in () if _name(operation) in ("copy_", "_to_copy") else tensors:
        is_number = takes_numbers and not tensor.ndim and not (operation._schema.is_mutable and tensor is args[0])
        if not (isinstance(tensor, Remote) or is_number or any(tensor is item for item in _indices(operation, args))):
            raise RuntimeError(f"{operation} mixes {KIND} with a CPU tensor of shape {tuple(tensor.shape)}.")


def _waits(operation, args, copied):
    if _name(operation) == "copy_":
        return isinstance(args[0], Remote) != isinstance(args[1], Remote)
    masked = any(index.is_cpu or index.dtype == torch.bool for index in _indices(operation, args))
    return masked or _name(operation) in _READS_BACK or (copied and _name(operation) == "_to_copy")


def _cause():
    places = ((Path(frame.f_code.co_filename), line) for frame, line in traceback.walk_stack(None))
    return next((f"{path.name}:{line}" for path, line in places if "mrirecon" in path.parts[-4:-1]), "elsewhere")


def _reshaped(tensor, values):
    """An operation such as `unsqueeze_` changes the values' layout, and the wrapper must follow."""
    if (tensor.shape, tensor.stride()) != (values.shape, values.stride()):
        with torch.utils._mode_utils.no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            torch.ops.aten.as_strided_(tensor, values.shape, values.stride(), values.storage_offset())
    return tensor


def _cast_like_cuda():
    """CUDA's lists stand in a header that torch ships, as macros with one `_(name, overload)` for each operation."""
    header = Path(torch.__file__).with_name("include").joinpath("ATen", "autocast_mode.h").read_text(encoding="utf-8")
    _kept.extend([torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")])
    _kept[0].fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    uncast = torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastPrivateUse1)

    def casts(leaf):
        return isinstance(leaf, Remote) and leaf.dtype in (torch.float32, torch.bfloat16, torch.float16)

    def register(operation, policy):
        def kernel(*args, **kwargs):
            has_float32 = any(leaf.dtype == torch.float32 for leaf in filter(casts, tree.tree_leaves(args)))
            short = {"LOWER_PRECISION_FP": True, "PROMOTE": not has_float32}.get(policy, False)
            dtype = torch.get_autocast_dtype(KIND) if short else torch.float32
            with torch._C._ExcludeDispatchKeyGuard(uncast):
                return operation(*tree.tree_map_only(casts, lambda leaf: leaf.to(dtype), args), **kwargs)

        _kept[1].impl(operation, kernel, "AutocastPrivateUse1")

    macros = re.findall(r"AT_FORALL_(LOWER_PRECISION_FP|FP32|FP32_SET_OPT_DTYPE|PROMOTE)\(_\)(.*?)\n\n", header, re.S)
    assert len(macros) == 4
    for policy, body in macros:
        for name, _, overload in (entry.partition(", ") for entry in re.findall(r"\b_\(([^)]+)\)", body)):
            register(getattr(getattr(torch.ops.aten, name), overload or "default"), policy)


def install():
    """Make the device, and have mrirecon take it for every `device=` but the CPU. Call it before mrirecon is loaded."""
    backend = backend_registration._DummyBackendModule()
    backend.get_amp_supported_dtype = lambda: [torch.bfloat16]
    backend.get_rng_state = lambda device=None: torch.get_rng_state()
    backend.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    backend.device = nullcontext
    backend_registration._setup_privateuseone_for_python_backend(KIND, backend)
    _cast_like_cuda()
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # `module.to` cannot change a tensor's class
    torch._C._set_only_lift_cpu_tensors(True)  # or else `torch.tensor(..., device=)` would pass by the rules

    from mrirecon.core import devices, precision

    devices.select_device = lambda settings: torch.device("cpu") if settings.kind == "cpu" else torch.device(KIND, 0)
    precision.has_float64 = lambda device: device.type == "cpu" or _active[-1].doubles
    precision.has_fast_bfloat16 = lambda device: device.type == KIND


@contextmanager
def rules(doubles=True):
    """Within this the device can be used. Gradients stay in this thread, which alone has the rules."""
    with torch.autograd.set_multithreading_enabled(False), Rules(doubles) as active:
        _active[:] = [active]
        yield active
