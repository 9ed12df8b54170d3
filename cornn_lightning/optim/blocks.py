"""How much of a large array is worked on at a time."""

from functools import cache

import torch
from torch import Tensor

_ON_ACCELERATOR = 2**25
_BYTES_PER_VALUE = 512  # of the device's memory: work on a block holds some dozens of tables of its size


def block_values(like: Tensor | torch.device, on_cpu: int) -> int:
    """``on_cpu`` keeps a block in a CPU's cache. An accelerator is busy only with far larger ones."""
    device = like.device if isinstance(like, Tensor) else like
    return on_cpu if device.type == "cpu" else max(on_cpu, min(_ON_ACCELERATOR, _room(device)))


@cache
def _room(device: torch.device) -> int:
    """By all its memory, and not by what is free, so that a card sums in the same order in every run."""
    memory_of = getattr(getattr(torch, device.type, None), "mem_get_info", None)
    return memory_of(device)[1] // _BYTES_PER_VALUE if memory_of else 0
