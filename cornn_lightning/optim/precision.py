"""Shields the numerics from a host program's global settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_LEAST_FOR_THREADS = 2**28  # multiplications in a pass


@contextmanager
def own_precision(device_type: str = "cpu") -> Iterator[None]:
    """No autocast, float32 on the CPU by default, and products in full: the Hessian does not survive 16 bits.

    All are put back afterwards. It also serves as a decorator.
    """
    with ExitStack() as stack:
        for kind in {"cpu", "cuda", device_type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if not torch.empty(0).is_cpu:  # get_default_device can miss a `with torch.device(...)`
            stack.enter_context(torch.device("cpu"))
            stack.enter_context(_TensorsStay())
        _multiply_in_full(stack)
        stack.callback(_use_threads, torch.get_num_threads())
        yield


class _TensorsStay(TorchFunctionMode):
    """Under any default device, even the CPU, ``as_tensor`` would move a tensor there."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.as_tensor and args and isinstance(args[0], torch.Tensor):
            kwargs = {"device": args[0].device} | (kwargs or {})
        return function(*args, **(kwargs or {}))


def _multiply_in_full(stack: ExitStack) -> None:
    """torch has one setting for all products and, from 2.9 on, a tree of them. The two must stay in agreement."""
    overall = "highest"
    with suppress(RuntimeError):  # torch will not say, once a backend has been given a setting of its own
        overall = torch.get_float32_matmul_precision()
    backends: Any = torch.backends
    leaves = [backends.cuda.matmul, backends.mkldnn.matmul] if hasattr(backends, "fp32_precision") else []
    if overall == "highest" and all(leaf.fp32_precision in ("none", "ieee") for leaf in leaves):
        return
    # A level shows its own setting only once there is none above it to inherit.
    for level in [backends, backends.cudnn, *leaves] if leaves else []:
        stack.callback(setattr, level, "fp32_precision", level.fp32_precision)
        level.fp32_precision = "none"
    if overall != "highest":
        stack.callback(torch.set_float32_matmul_precision, overall)
        torch.set_float32_matmul_precision("highest")
    for leaf in leaves:
        leaf.fp32_precision = "ieee"


def limit_threads(n_neurons: int, n_frames: float) -> None:
    """One thread for a small problem, until the enclosing :func:`own_precision` ends.

    Its operations are short, and each waits for all threads. Where other jobs keep the cores busy, that wait takes
    many times as long as the work.
    """
    if n_frames * n_neurons**2 < _LEAST_FOR_THREADS:
        _use_threads(1)


def _use_threads(count: int) -> None:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


def lacks_float64(device: torch.device) -> bool:
    """Whether the device refuses float64, as Apple's MPS does."""
    try:
        torch.zeros(1, dtype=torch.float64, device="cpu").to(device)
    except TypeError:
        return True
    return False
