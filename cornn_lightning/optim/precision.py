"""Shields the numerics from a host program's global settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch


@contextmanager
def own_precision(device_type: str = "cpu") -> Iterator[None]:
    """No autocast, float32 as the default dtype, and products in full: the Hessian does not survive 16 bits.

    All are put back afterwards. It also serves as a decorator.
    """
    with ExitStack() as stack:
        for kind in {"cpu", device_type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        with suppress(RuntimeError):  # torch will not say, once a backend has been given a setting of its own
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        yield


def lacks_float64(device: torch.device) -> bool:
    """Whether the device refuses float64, as Apple's MPS does."""
    try:
        torch.zeros(1, dtype=torch.float64).to(device)
    except TypeError:
        return True
    return False
