"""Passes over a Trainer's training loader, outside Lightning's own loop."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader, DistributedSampler


def fresh_pass(loader: Any, limit: float) -> Iterator[Any]:
    """Up to ``limit`` batches, without disturbing the iterator that Lightning holds."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:
        loader = copy.copy(loader)
        loader.persistent_workers = False
    return itertools.islice(loader, None if limit == float("inf") else int(limit))


def without_padding(batch: Any, loader: Any, batch_index: int) -> Any:
    """Drop the sample that a ``DistributedSampler`` repeats to even out the ranks, which would count twice.

    Returns ``None`` if nothing is left of the batch.
    """
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or batch_index != len(loader) - 1 or loader.drop_last:
        return batch
    last_position = sampler.rank + (sampler.num_samples - 1) * sampler.num_replicas
    if last_position < len(sampler.dataset):  # type: ignore[arg-type]
        return batch
    if loader.batch_size is None:
        return None
    if isinstance(batch, Mapping):
        return {name: part[:-1] for name, part in batch.items()}
    return [part[:-1] for part in batch] if isinstance(batch, tuple | list) else batch[:-1]
