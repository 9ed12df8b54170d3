"""The loader behind every DataModule here."""

from collections.abc import Iterator

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Cut, Trials


class ChunkLoader:
    """Reads planned chunks in order, and on several processes this rank's share of them.

    It is not a ``DataLoader``, so that Lightning adds no ``DistributedSampler``, which would repeat chunks.
    Ranks are evened out with empty chunks instead.
    """

    def __init__(self, trials: Trials, plans: list[list[Cut]], rank: int = 0, world_size: int = 1) -> None:
        self.trials = trials
        share = plans[rank::world_size]
        self.plans = share + [[] for _ in range(-(-len(plans) // world_size) - len(share))]

    def __len__(self) -> int:
        return len(self.plans)

    def __iter__(self) -> Iterator[Chunk]:
        for index, cuts in enumerate(self.plans):
            # Chunks from disk get no key, so nothing of them is kept and memory does not grow with time.
            yield self.trials.load(cuts, key=index if self.trials.in_memory else None)
