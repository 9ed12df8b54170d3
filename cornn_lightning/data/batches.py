"""Passes over a Trainer's training loader, outside Lightning's own loop."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch.utils import data
from torch.utils.data import DataLoader, DistributedSampler, Subset

from cornn_lightning.data.chunk import Chunk, batch_parts
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError

_SCRAMBLING = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler, DistributedSampler)


def fresh_pass(loader: Any, limit: float) -> Iterator[Any]:
    """Up to ``limit`` batches, without disturbing the iterator that Lightning holds."""
    if isinstance(loader, DataLoader) and loader.persistent_workers:
        loader = copy.copy(loader)
        loader.persistent_workers = False
    return itertools.islice(loader, None if limit == float("inf") else int(limit))


def whole_trials(loader: Any, limit: float, chunks: Callable[[], Iterator[Chunk]], distributed: bool) -> Trials:
    """All ranks' training data. A DataModule's trials are streamed; another loader's chunks are held in memory."""
    trials = getattr(loader, "trials", None)
    if isinstance(trials, Trials) and limit >= len(loader):
        return trials.frozen()
    shares = _of_all_ranks([chunk.to(torch.device("cpu")) for chunk in chunks()], distributed)
    return Trials.of_chunks(itertools.chain(*shares)).frozen()


def _of_all_ranks(own: Any, distributed: bool) -> list[Any]:
    shares = [own] * (torch.distributed.get_world_size() if distributed else 1)
    if distributed:
        torch.distributed.all_gather_object(shares, own)
    return shares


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


def check_order(batch: Any, chunk: Chunk, loader: Any) -> None:
    """Refuse a batch of single frames that a sampler has taken out of their order."""
    if isinstance(batch, Chunk) or not isinstance(loader, DataLoader) or loader.batch_size is None:
        return
    first = batch_parts(batch)[0]
    if first.ndim != 2 or len(first) != len(chunk.activity):
        return
    indices = loader.dataset.indices[:20] if isinstance(loader.dataset, Subset) else []
    skips = sum(later - earlier != 1 for earlier, later in itertools.pairwise(indices))
    if isinstance(loader.sampler, _SCRAMBLING) or skips > len(indices) / 2:
        raise InputError(
            "This DataLoader shuffles single frames (shuffle=True, random_split, or the sampler that several "
            "devices need), so the rows of a batch do not follow each other in time. Use RecordingDataModule, or "
            "a dataset of pairs, TensorDataset(activity[:-1], activity[1:]), which may be shuffled."
        )


def fingerprint(loader: Any, chunks: Callable[[], Iterator[Chunk]], distributed: bool) -> list[float]:
    """A few sums that tell one set of training data from another, however it is cut, ordered and shared."""
    trials = loader.trials if isinstance(getattr(loader, "trials", None), Trials) else None
    sums = torch.zeros(3, dtype=torch.float64)
    for chunk in [trials.sample(200)] if trials else chunks():
        parts = [part[chunk.origins()].cpu() for part in (chunk.activity, chunk.inputs) if part is not None]
        sizes = torch.cat([part.abs().nansum(0).double() for part in parts])
        sums += sums.new_tensor([len(parts[0]), sizes.sum(), (sizes * torch.arange(len(sizes))).sum()])
    shares = _of_all_ranks(sums.tolist(), distributed and not trials)
    return [trials.n_frames if trials else 0, *map(sum, zip(*shares, strict=True))]


def is_same_data(first: list[float], second: list[float]) -> bool:
    return all(math.isclose(one, other, rel_tol=1e-5) for one, other in zip(first, second, strict=True))


def each_loader(loaders: Any) -> list[Any]:
    """A Trainer's validation or test loaders, which may be one, a list or a dict."""
    members = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if not isinstance(members, list | tuple) or not members:
        return [loaders]
    is_several = all(isinstance(member, DataLoader) or hasattr(member, "plans") for member in members)
    return list(members) if is_several else [loaders]
