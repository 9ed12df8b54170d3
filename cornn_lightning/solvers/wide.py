"""HAPE for more neurons than frames: in the span of the frames, and for one block of neurons after another."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError
from cornn_lightning.optim.constraints import Orthogonal
from cornn_lightning.optim.layer import Samples
from cornn_lightning.optim.losses import WORKING_PRECISION, SquaredLoss, target_currents
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.base import Outcome, Pass, Solver, Step
from cornn_lightning.solvers.hape import HapeSolver

_VALUES_PER_BLOCK = 2**24
_MOST_ITERATIONS = 100


class WideSolver(Solver):
    """Stands in for a :class:`HapeSolver`, and has the same optimum for a given alpha, which it does not refine.

    Ridge weights lie in the span of the frames, but for the part that keeps a neuron's own weight at zero. Nothing
    of the size of the weights is made, other than the weights. Every block runs until it has converged, so one
    epoch is the whole fit.
    """

    def __init__(self, narrow: HapeSolver) -> None:
        super().__init__(narrow.model, narrow.settings)
        self.narrow, self.distributed = narrow, False
        self._state: dict[str, Any] = {"wide": True, "converged": False}

    def unwrapped(self) -> Solver:
        return self.narrow

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        self.distributed = distributed
        # The solver writes the weights itself. Stepping this only counts Lightning's global_step.
        return torch.optim.SGD(self.model.network.parameters(), lr=0.0)

    def _chunks(self, trials: Trials) -> Iterator[Chunk]:
        model = self.model
        return (chunk.to(model.alpha.device) for chunk in trials.chunks(model.lookback, model.stride))

    def start(self, chunks: Pass) -> None:
        self._state = {"wide": True, "converged": False}
        if self.settings.learn_alpha:
            self.narrow.guess_alpha(lambda: self._chunks(self.training_trials()), distributed=False)

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """The whole recording is at hand already."""

    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        values = self._fit(_MOST_ITERATIONS)
        step()
        return values

    def finish(self) -> None:
        if "x" not in self._state:  # no epoch was run, which asks for the start alone
            self._fit(0)

    def complete(self) -> None:
        self.narrow.training_trials = self.training_trials
        self.narrow.complete()
        del self.narrow.training_trials

    def _gather(self, samples: Iterator[Samples]) -> list[Any]:
        return [None if parts[0] is None else torch.cat(parts) for parts in zip(*samples, strict=True)]

    @torch.no_grad()
    def _fit(self, iterations: int) -> dict[str, float]:
        model, linear, trials = self.model, self.model.network.linear, self.training_trials()
        x, *columns = self._gather(self.narrow.start_samples(lambda: self._chunks(trials)))
        mean = x.mean(0) if model.bias is not None else torch.zeros_like(x[0])
        basis = _span(x.sub_(mean))
        # The last regressor is blank. Its weight stands for the part outside the span, which only the ridge sees.
        reduced, gram = pad(x @ basis, (0, 1)), None
        n_ranks, rank = (
            (torch.distributed.get_world_size(), torch.distributed.get_rank()) if self.distributed else (1, 0)
        )
        size = min(max(_VALUES_PER_BLOCK // len(x), 1), -(-model.n_neurons // n_ranks))
        blocks = [slice(first, min(first + size, model.n_neurons)) for first in range(0, model.n_neurons, size)]
        runs, gain = [], self.gain()
        for block in progress_bar("Fitting blocks of neurons", blocks[rank::n_ranks], unit=" blocks"):
            inside = basis[block]
            outside = (1 - row_dot(inside, inside)).clamp(min=1e-6).sqrt()
            weight, bias = (
                Parameter(x.new_zeros(len(inside), reduced.shape[1])),
                Parameter(x.new_zeros(len(inside))),
            )
            own = [] if self.settings.self_connections else [Orthogonal(torch.cat([inside, outside], dim=1))]
            parameters = [weight] if model.bias is None else [weight, bias]
            optimizer = self.narrow.new_optimizer(parameters, own, gain=None if gain is None else gain[block])
            samples = (reduced, *(None if part is None else part[:, block] for part in columns))
            optimizer.initialize([samples], covariance=gram)
            gram, prepared = (
                optimizer.hessian.covariance,
                optimizer.prepare(reduced, columns[0][:, block], samples[2]),
            )
            while optimizer.status.iterations < iterations and not optimizer.converged:
                optimizer.zero_grad()
                optimizer.accumulate(prepared)
                optimizer.step()
            excess = weight[:, -1:] / outside
            rows = torch.mm(weight[:, :-1] - excess * inside, basis.T, out=linear.weight.detach()[block])
            if own:
                rows[:, block].diagonal().zero_()
            if model.bias is not None:
                model.bias[block] = bias - rows @ mean
            status, ridge = optimizer.status, optimizer.hessian.ridge
            runs.append(
                [
                    status.converged,
                    status.iterations,
                    status.change,
                    status.mean_squared_residual,
                    optimizer.l2,
                    optimizer.hessian.constrained_directions(),
                    ridge,
                ]
            )
        if self.distributed:
            for index, block in enumerate(blocks):
                for parameter in linear.parameters():
                    torch.distributed.broadcast(parameter.detach()[block], index % n_ranks)
            torch.distributed.all_gather_object(shares := [[] for _ in range(n_ranks)], runs)  # type: ignore[var-annotated]
            runs = [run for share in shares for run in share]
        table = torch.tensor(runs, dtype=torch.float64)
        _, _, change, residual, l2, directions, ridge = table.mean(0).tolist()
        self._state |= {
            "converged": bool(table[:, 0].all()),
            "iterations": int(table[:, 1].max()),
            "l2": l2,
            "directions": directions,
        }
        self._state |= {"x": x.add_(mean), "counts": x.new_ones(len(x)), "ridge": ridge * len(x)}
        return {"solver/change": change, "solver/l2": l2, "train_residual_before_step": residual}

    @torch.no_grad()
    def update(self, trials: Trials, forgetting: float) -> None:
        """Recursive least squares among the frames, which are all kept, so its cost grows with the history."""
        model, state, linear = self.model, self._state, self.model.network.linear
        new, target, offset, _ = self._gather(map(model.teacher_force, self._chunks(trials)))
        gain = 1 if (found := self.gain()) is None else found.to(new)
        currents, loss = gain * linear(new) + (0 if offset is None else offset.to(new)), SquaredLoss()
        if self.narrow.loss_name == "l2":
            wanted = loss.residual_(currents, loss.prepare(target, new.dtype)) / gain
        else:
            wanted = (target_currents(target, new.dtype) - currents).where(
                target.abs() < 1 - WORKING_PRECISION, 0
            ) / gain
        x = torch.cat([state["x"].to(new), new])
        counts = torch.cat([forgetting * state["counts"].to(new), new.new_ones(len(new))])
        mean = (counts @ x / counts.sum()) * (model.bias is not None)
        centred, shift = x - mean, wanted.sum(0) / counts.sum() * (model.bias is not None)
        kernel = (centred @ centred.T).double() + torch.diag(max(state["ridge"], 1e-4 * len(x)) / counts)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(kernel)).to(x.dtype)
        # The earlier frames are at their optimum, so they want nothing.
        dual = inverse @ (pad(wanted, (0, 0, len(x) - len(new), 0)) - shift)
        if not self.settings.self_connections:
            own = centred[:, : model.n_neurons]
            solved = inverse @ own
            dual += solved * (own * dual).sum(0) / (1 - (own * solved).sum(0)).clamp(min=1e-6)
        if not dual.sum().isfinite():
            raise SolverError(
                "The update is not finite, so the model was left as it was. Check the new trials' units."
            )
        before = linear.weight @ mean
        linear.weight.addmm_(dual.T, centred)
        linear.weight.diagonal().mul_(self.settings.self_connections)
        if model.bias is not None:
            model.bias.add_(shift + before - linear.weight @ mean)
        self._state |= {"x": x, "counts": counts}

    def objective(self) -> tuple[str, float]:
        return self.narrow.loss_name, self._state["l2"]

    def outcome(self) -> Outcome:
        return Outcome(*self.objective(), self._state["iterations"], self._state["directions"])

    @property
    def converged(self) -> bool:
        return self._state["converged"]

    @property
    def is_done(self) -> bool:
        return "x" in self._state

    def state_dict(self) -> dict[str, Any]:
        return self.narrow.state_dict() | self._state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.narrow.load_state_dict(state)
        self._state = dict(state)


def widened(solver: Solver) -> Solver:
    """The stand-in for this solver, if it has one."""
    return WideSolver(solver) if isinstance(solver, HapeSolver) else solver


def _span(x: Tensor) -> Tensor:
    """``(regressors, frames)``: an orthonormal basis for the rows, in which directions at rounding level fade."""
    kernel = (x @ x.T).double()
    kernel.diagonal().add_(len(x) * torch.finfo(x.dtype).eps * kernel.diagonal().mean() + 1e-30)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(kernel).to(x.dtype), x, upper=False).T
