"""Size limits, checked before anything of that size is allocated."""

import math
from collections.abc import Sequence

from cornn_lightning.errors import TooLargeError
from cornn_lightning.memory import require_memory

STREAM_ABOVE_BYTES = 10**9
MAX_BINS = 10**8
MAX_NEURONS = 2 * 10**6


def check_memory(shape: Sequence[int], itemsize: int, what: str, remedy: str = "") -> None:
    needed = math.prod(int(length) for length in shape) * itemsize
    require_memory(needed, what, remedy or "Save the part that you need in a file of its own.")


def check_neurons(n_neurons: int, remedy: str) -> None:
    if n_neurons > MAX_NEURONS:
        raise TooLargeError(f"That makes {n_neurons:,} neurons, and the limit is {MAX_NEURONS:,}. {remedy}")
