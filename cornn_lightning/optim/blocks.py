"""How much of a large array is worked on at a time."""

import torch
from torch import Tensor

_ON_ACCELERATOR = 2**25


def block_values(like: Tensor | torch.device, on_cpu: int) -> int:
    """``on_cpu`` keeps a block in a CPU's cache. An accelerator is busy only with far larger ones."""
    device = like.device if isinstance(like, Tensor) else like
    return on_cpu if device.type == "cpu" else max(on_cpu, _ON_ACCELERATOR)
