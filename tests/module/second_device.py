"""A stand-in for a CUDA GPU. Its values lie on the CPU, and it refuses what CUDA refuses or does badly.

It counts the operations after which the host would wait for a GPU. With ``Rules.float64`` off, it refuses float64
as Apple's MPS does. Once installed, it cannot be removed from a process again.
"""

import re
from collections import Counter
from contextlib import contextmanager
from functools import cache

import lightning as L
import torch
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from cornn_lightning.fitting import placement

CPU = torch.device("cpu")
COUNTS = Counter()
"""Of ``operations``, ``waits``, and the values that went ``to host`` and ``to device``."""
INDEXING = {"index", "index_put", "index_put_impl", "unsafe_index", "unsafe_index_put"}
# Beside a GPU's tensors, only these take one on the CPU, and only if it has no axis.
TAKES_CPU_SCALARS = re.compile(
    "add|r?sub|mul|div|pow|remainder|floor_divide|eq|ne|lt|le|gt|ge|maximum|minimum|clamp_min|clamp_max|where|"
    "(masked_|index_)?fill|(logical|bitwise)_(and|or)"
)
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
# Their result, its size, or a check of it is needed on the host.
WAITS = re.compile(
    "local_scalar_dense|equal|allclose|nonzero|masked_select|unique.*|bincount|repeat_interleave|"
    "cholesky_inverse|linalg_(check_errors|eig.*|svd|pinv|lstsq)"
)


def leaves(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from leaves(value)


def mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)(mapped(function, item) for item in value) if type(value) in (list, tuple) else value


def unwrapped(value):
    return mapped(lambda tensor: tensor.values_ if isinstance(tensor, Remote) else tensor, value)


@cache
def described(operation):
    return operation.overloadpacket.__name__.strip("_"), operation._schema.is_mutable, operation._can_decompose()


class Rules(TorchDispatchMode):
    float64 = True
    free_bytes = 2**33

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        given = list(leaves((*args, *kwargs.values())))
        remote, asked = [tensor for tensor in given if isinstance(tensor, Remote)], kwargs.get("device")
        lands_there = bool(remote) if asked is None else asked.type == "second"
        name, is_mutable, is_composite = described(operation)
        if is_composite:  # only in inference mode do these come whole
            with self:
                return operation.decompose(*args, **kwargs)
        if not (remote or lands_there):
            return operation(*args, **kwargs)
        refuse_as_cuda(name, is_mutable, args, kwargs, given)
        if asked is not None and asked.type == "meta":  # no value moves
            return operation(*unwrapped(args), **kwargs)
        count(name, args, lands_there)
        inner = {key: unwrapped(value) for key, value in kwargs.items()} | ({"device": CPU} if asked else {})
        # A lazy conjugate is resolved above this mode, where the wrapper would hide it.
        result = (torch.conj_physical if name == "conj" else operation)(*unwrapped(args), **inner)
        if torch.Tag.inplace_view in operation.tags:  # as squeeze_ is: the wrapper has a shape of its own
            with torch.utils._mode_utils.no_dispatch(), torch._C._IncludeDispatchKeyGuard(torch.DispatchKey.Meta):
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        if is_mutable:
            return mapped(lambda out: next((tensor for tensor in remote if tensor.values_ is out), out), result)
        return mapped(Remote, result) if lands_there else result


def refuse_as_cuda(name, is_mutable, args, kwargs, given):
    if name not in ("copy", "to_copy") and any(isinstance(tensor, Remote) for tensor in given):
        indices = args[1] if name in INDEXING and isinstance(args[0], Remote) else []
        local = [t for t in given if not isinstance(t, Remote) and not any(t is index for index in indices)]
        is_written = is_mutable and not isinstance(kwargs.get("out", given[0]), Remote)
        takes_scalars = name in INDEXING or TAKES_CPU_SCALARS.fullmatch(name)
        if local and (is_written or not takes_scalars or any(tensor.ndim for tensor in local)):
            raise RuntimeError(f"{name} got tensors on two devices")
    if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
        raise RuntimeError(f"{name} got a generator of the CPU")
    if name in PRODUCTS and not (given[-1].is_floating_point() or given[-1].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {given[-1].dtype}")
    if name.startswith(("histogram", "mkldnn")) or (name == "linalg_lstsq" and kwargs.get("driver") != "gels"):
        raise RuntimeError(f"{name} is only for the CPU")
    if name == "cholesky_inverse" and given[0].ndim > 2:
        raise RuntimeError("cuSOLVER inverts a batch one by one")
    if name == "linalg_eigh" and given[0].dtype == torch.float32:
        raise RuntimeError("in float32, cuSOLVER can fail on a matrix of low rank")


def count(name, args, lands_there):
    COUNTS["operations"] += 1
    if name in ("copy", "to_copy"):
        source, ends_there = (args[1], isinstance(args[0], Remote)) if name == "copy" else (args[0], lands_there)
        if torch.is_tensor(source) and isinstance(source, Remote) != ends_there:
            COUNTS["to device" if ends_there else "to host"] += source.numel()
            COUNTS["waits"] += not ends_there
    elif name in INDEXING:
        COUNTS["waits"] += any(isinstance(index, Remote) and index.dtype == torch.bool for index in args[1])
    else:
        COUNTS["waits"] += bool(WAITS.fullmatch(name))


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not Rules.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device="second:0", **layout)
        tensor.values_ = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *call, **named):
        return Rules().__torch_dispatch__(*call, **named)

    def numpy(self):
        raise TypeError("can't convert a tensor of the second device to numpy")

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, form):
        return format(self.cpu(), form)

    def __deepcopy__(self, memo):
        return self.detach().clone()


class Literals(TorchFunctionMode):
    """torch builds tensors from Python values below the dispatcher, so these are made on the CPU and moved."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(args[0].device)
        if function in (torch.tensor, torch.as_tensor) and str(device := kwargs.get("device")) == "second:0":
            return function(*args, **kwargs | {"device": "cpu"}).to(device)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            values = (
                part if torch.is_tensor(part) else torch.tensor(part, dtype=args[0].dtype).to(args[0].device)
                for part in args[2:]
            )
            args = args[0], tuple(map(as_index, index)), *values
        return function(*args, **kwargs)


def as_index(at):
    if isinstance(at, list) or type(at).__name__ == "ndarray":
        return torch.tensor(at, dtype=None if len(at) else torch.long)
    return at


class Accelerator(L.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def parse_devices(devices):
        return 1


def install(patch):
    """Make it the GPU that ``fit`` and Lightning find, and return it."""
    backend_registration._setup_privateuseone_for_python_backend("second")
    device, choose = torch.device("second:0"), _AcceleratorConnector._choose_strategy
    torch.second.get_amp_supported_dtype = lambda: [torch.bfloat16]
    torch.second.mem_get_info = lambda device: (Rules.free_bytes, 2**34)
    torch.second.memory_reserved = torch.second.memory_allocated = lambda device: 0
    torch.__future__.set_swap_module_params_on_conversion(True)  # a real device also keeps a parameter's identity
    L.pytorch.accelerators.AcceleratorRegistry.register("second", Accelerator)

    def strategy(connector):
        is_ours = connector._accelerator_flag == "second"
        return L.pytorch.strategies.SingleDeviceStrategy(device) if is_ours else choose(connector)

    patch.setattr(_AcceleratorConnector, "_choose_strategy", strategy)
    for name in ("_choose_auto_accelerator", "_choose_gpu_accelerator_backend"):
        patch.setattr(_AcceleratorConnector, name, staticmethod(lambda: "second"))
    patch.setattr(placement, "current_gpu", lambda: device)
    return device


@contextmanager
def in_use():
    """Its tensors work only in this block, which slows those of the CPU too."""
    with Literals(), Rules():
        yield
