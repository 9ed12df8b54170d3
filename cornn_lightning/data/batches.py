"""Passes over a Trainer's training loader, outside Lightning's own loop."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials


def fresh_pass(loader: Any, limit: float) -> Iterator[Any]:
    """Up to ``limit`` batches, without disturbing the iterator that Lightning holds."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:
        loader = copy.copy(loader)
        loader.persistent_workers = False
    return itertools.islice(loader, None if limit == float("inf") else int(limit))


def whole_trials(loader: Any, limit: float, chunks: Callable[[], Iterator[Chunk]]) -> Trials:
    """All ranks' training data. A DataModule's trials are streamed; another loader's chunks are held in memory."""
    trials = getattr(loader, "trials", None)
    if isinstance(trials, Trials) and limit >= len(loader):
        return trials.frozen()
    shares = [[chunk.to(torch.device("cpu")) for chunk in chunks()]]
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        own, shares = shares[0], [[] for _ in range(torch.distributed.get_world_size())]
        torch.distributed.all_gather_object(shares, own)
    return Trials.of_chunks(itertools.chain(*shares)).frozen()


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
