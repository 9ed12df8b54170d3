"""FORCE: recursive least squares while the network runs free (Section S2.2)."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import ZeroDiagonal
from cornn_lightning.optim.losses import has_missing, target_currents
from cornn_lightning.optim.settings import PAPER_L2
from cornn_lightning.optim.update_rule import relative_size
from cornn_lightning.solvers.base import Pass, Settings, Step
from cornn_lightning.solvers.baselines.free_running import FreeRunning
from cornn_lightning.solvers.baselines.recursive_least_squares import RecursiveLeastSquares


class ForceSolver(FreeRunning):
    """Corrects the weights at every step, by the error of the rates or of the currents.

    The network runs on across chunks. It is set to the recorded frame where a trial begins, and elsewhere with
    probability ``teacher_forcing`` (default 0). Each epoch starts with ``P = I / (l2 * frames)``; the default l2
    is the paper's 200 for 3000 frames. The module's weights change at the end of the epoch.
    """

    name = "force"
    losses = ("rates", "currents")
    constraint_kinds = (ZeroDiagonal,)
    default_l2 = 200 / 3000

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        if not self.l2:
            raise InputError("FORCE starts from P = I / (l2 * frames), so l2 must be above 0. Try l2='auto'.")

    def options(self) -> tuple[str, ...]:
        return ("teacher_forcing",)

    def start(self, chunks: Pass) -> None:
        self.start_as_hape(chunks, PAPER_L2)

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        if distributed:
            raise InputError(
                "FORCE changes the weights at every frame, in order, so its work cannot be shared among "
                "processes. Use devices=1, or another solver."
            )
        return super().create_optimizer(distributed)

    def begin_epoch(self) -> None:
        weights, ridge = self.layer.matrix(), self.l2 * self.n_frames
        self._estimate = RecursiveLeastSquares(weights, ridge, zero_diagonal=bool(self.constraints))
        self._state = self.layer.weight.new_zeros(self.model.n_neurons)
        self._rng = self.epoch_rng()
        self._next_frame: tuple[int, int] | None = None

    def _prepare(self, chunk: Chunk) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's regressors, its target rates or currents, and whether it begins a piece."""
        rates, inputs, now, later, begins = self.steps(chunk)
        x = self.layer.with_constant(torch.cat([rates, inputs], dim=1))
        if self.loss_name == "rates":
            return x, later.to(x.dtype), begins
        return x, target_currents(self.model.network.regression_target(now, later)[0], x.dtype), begins

    def _continues(self, chunk: Chunk) -> bool:
        """Whether the chunk takes up a trial where the last one left it."""
        first, last = chunk.pieces[0], chunk.pieces[-1]
        expected, self._next_frame = self._next_frame, (last.trial, last.first_frame + last.length - last.trail)
        return 0 < first.lead < first.length - 1 and expected == (first.trial, first.first_frame + first.lead)

    @torch.inference_mode()
    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        recorded, targets, begins = self.cached(chunk, self._prepare)
        if not len(recorded):
            return
        begins = torch.cat([begins.new_tensor([not self._continues(chunk)]), begins[1:]])
        forced = self.forced(begins, self._rng).tolist()
        network, n, state = self.model.network, self.model.n_neurons, self._state
        on_rates, gaps, inverse_alpha = self.loss_name == "rates", has_missing(targets), 1 / self.model.alpha
        for x, target, reset in zip(recorded.clone(), targets, forced, strict=True):
            if reset:
                state = network.to_state(x[:n])
            x[:n] = network.to_rates(state)
            currents = self._estimate.predict(x)
            state = network.advance(state, currents)
            if on_rates:
                error = (network.to_rates(state) - target).mul_(inverse_alpha)
            else:
                error = network.kind.tanh_argument(currents, state) - target
            self._estimate.correct(error.masked_fill_(target.isnan(), 0) if gaps else error)
        self._state = state

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        weights = self.layer.matrix()
        change = weights - self._estimate.weights()
        del self._estimate
        self.descend(change, step)
        self.record(relative_size(change, weights))
        return {"solver/change": self.distance}
