"""What the DataModules share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import lightning as L

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Cut, Trials
from cornn_lightning.memory import available_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.regression.own_history import USUAL_HORIZON

_RESIDENT_SHARE = 0.125  # of an accelerator's free memory


class ChunkLoader:
    """Reads planned chunks in order, and on several processes this rank's share of them.

    It is not a ``DataLoader``, so that Lightning adds no ``DistributedSampler``, which would repeat chunks.
    Ranks are evened out with empty chunks instead. Trials that take little of their device's memory stay there
    from one epoch to the next, and larger ones are streamed.
    """

    def __init__(self, trials: Trials, plans: list[list[Cut]], rank: int = 0, world_size: int = 1) -> None:
        self.trials, self.labels = trials, trials.labels
        share = plans[rank::world_size]
        self.plans = share + [[] for _ in range(-(-len(plans) // world_size) - len(share))]
        most_bytes = 8 * trials.n_frames * trials.n_neurons * (1 + trials.has_stimulation)
        is_remote = trials.in_memory and trials.device.type != "cpu"
        self._stays = is_remote and most_bytes < _RESIDENT_SHARE * available_memory(trials.device).size
        self._resident: dict[int, Chunk] = {}

    def __len__(self) -> int:
        return len(self.plans)

    def __iter__(self) -> Iterator[Chunk]:
        for index, cuts in enumerate(self.plans):
            # Chunks from disk get no key, so nothing of them is kept and memory does not grow with time.
            with own_precision():
                key = index if self.trials.in_memory else None
                chunk = self._resident.get(index) or self.trials.load(cuts, key)
                if self._stays:
                    chunk = self._resident[index] = chunk.to(self.trials.device)
            yield chunk


class TrialsDataModule(L.LightningDataModule, ABC):
    """Serves trials as chunks of time.

    Args:
        chunk_frames: The frames in a batch. The default suits the number of neurons.
    """

    def __init__(self, chunk_frames: int | None = None) -> None:
        super().__init__()
        self.chunk_frames = None if chunk_frames is None else positive_integer("chunk_frames", chunk_frames)

    @abstractmethod
    def trials(self, stage: str) -> Trials | None:
        """The trials for ``"train"``, ``"val"``, ``"test"`` or ``"predict"``, if there are any."""

    @own_precision()
    def _loader(self, stage: str) -> Any:
        trials = self.trials(stage)
        if trials is None:
            return []
        lookback, lookahead, rank, world_size = 0, 1, 0, 1
        device = trials.device
        if self.trainer is not None:
            rank, world_size = self.trainer.global_rank, self.trainer.world_size
            module = self.trainer.lightning_module
            parts = [] if module is None else module.modules()
            for model in (part for part in parts if isinstance(part, DynamicalModel)):
                lookback, lookahead = max(lookback, model.lookback), max(lookahead, model.stride)
                device = model.network.device
                if model.state_estimate.has_memory:  # its stride may yet be chosen
                    lookahead = max(lookahead, USUAL_HORIZON)
        if stage != "train":
            lookahead = max(lookahead, USUAL_HORIZON)
        plans = trials.plan(lookback, lookahead, self.chunk_frames, trials.device)
        return ChunkLoader(trials.on(device), plans, rank, world_size)

    def train_dataloader(self) -> Any:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("val")

    def test_dataloader(self) -> Any:
        return self._loader("test")

    def predict_dataloader(self) -> Any:
        return self._loader("predict")
