"""What the fits behind measurement noise share, at any rank: rounds that descend one objective."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.inference.beliefs import SHORTEST_STEP
from cornn_lightning.optim.one_group import SGD
from cornn_lightning.regression.light_timing import timing_evidence
from cornn_lightning.solvers.base import Settings, Solver, Step

Found = TypeVar("Found")


def backtrack(
    attempt: Callable[[float], Found | None], length: float, undo: Callable[[], Any]
) -> tuple[Found | None, float]:
    """Halve a round's step until ``attempt`` finds the objective lower. Gives what it found, and the length."""
    while length > SHORTEST_STEP:
        try:
            if (found := attempt(length)) is not None:
                return found, length
        except torch.linalg.LinAlgError:
            pass
        undo()
        length /= 2
    return None, length


class RoundSolver(Solver):
    """An epoch is a round over the whole recording, which writes the model's parameters itself."""

    takes_stimulation = True

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        self._other: DynamicalModel | None = None
        self._state: dict[str, Any] = {"rounds": 0, "converged": False}
        """Plain values and tensors: how far the run is, and what an update needs of it."""

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        # Stepping this only counts Lightning's global_step.
        return SGD(self.model.network.parameters(), lr=0.0)

    def calibrate(self, trials: Trials) -> None:
        self.model.measurement.calibrate(trials)
        self.model.stimulation_timing.copy_(trials.remember("timing", lambda: timing_evidence(trials)))

    def warm_start(self, other: DynamicalModel) -> None:
        self._other = other

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """The whole recording is at hand already."""

    def complete(self) -> None:
        """The noise is a part of the fit."""

    @abstractmethod
    def add(self, trials: Trials, forgetting: float) -> None:
        """The work of :meth:`update`."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, trials: Trials, forgetting: float) -> None:
        tensors = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        before, self._state = self._state, dict(self._state)
        try:
            self.model.stimulation_timing += timing_evidence(trials).to(self.model.stimulation_timing)
            self.add(trials, forgetting)
        except BaseException:
            self.model.load_state_dict(tensors)
            self._state = before
            raise

    def objective(self) -> tuple[str, float]:
        return "l2", self._state.get("l2", super().objective()[1])

    @property
    def converged(self) -> bool:
        return self._state["converged"]
