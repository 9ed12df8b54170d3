"""HAPE for more neurons than frames: in the span of the frames, and for one block of neurons after another."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributed as processes
from torch.nn.functional import pad

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError
from cornn_lightning.optim import HAPE
from cornn_lightning.optim.constraints import Orthogonal
from cornn_lightning.optim.layer import Samples
from cornn_lightning.optim.one_group import SGD
from cornn_lightning.optim.online import innovations
from cornn_lightning.optim.products import row_dot
from cornn_lightning.optim.settings import make_loss
from cornn_lightning.solvers.base import Outcome, Pass, Solver, Step
from cornn_lightning.solvers.hape import HapeSolver

_VALUES_PER_BLOCK = 2**24


class WideSolver(Solver):
    """Stands in for a :class:`HapeSolver`, and has the same optimum for a given alpha, which it does not refine.

    Ridge weights lie in the span of the frames, but for the part that keeps a neuron's own weight at zero. Nothing
    of the size of the weights is made, other than the weights. Every block makes all its iterations at once, so
    one epoch is the whole fit. Processes share the frames of each block, so their number does not change the
    blocks.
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
        return SGD(self.model.network.parameters(), lr=0.0)

    def start(self, chunks: Pass) -> None:
        self._state = {"wide": True, "converged": False}
        if self.settings.learn_alpha:
            self.narrow.guess_alpha(lambda: self.narrow.chunks_of(self.training_trials()), distributed=False)
            self.model.unset_time_constants = self.model.neurons_where(self.model.measurement.active)

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """The whole recording is at hand already."""

    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        values = self._fit(self.narrow.max_iterations)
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
        model, linear, trials = self.model, self.model.layer, self.training_trials()
        x, *columns = self._gather(self.narrow.start_samples(lambda: self.narrow.chunks_of(trials)))
        mean = x.mean(0) if model.bias is not None else torch.zeros_like(x[0])
        # (regressors, frames): an orthonormal basis for the frames, in which directions at rounding level fade.
        basis = torch.linalg.solve_triangular(_kernel_factor(x.sub_(mean))[0].to(x.dtype), x, upper=False).T
        # The last regressor is blank. Its weight stands for the part outside the span, which only the ridge sees.
        reduced, gain = pad(x @ basis, (0, 1)), self.gain()
        frames = slice(processes.get_rank(), None, processes.get_world_size()) if self.distributed else slice(None)
        n_blocks = min(-(-model.n_neurons * len(x) // _VALUES_PER_BLOCK), model.n_neurons)
        first, runs = None, []
        for index in progress_bar("Fitting blocks of neurons", range(n_blocks), unit=" blocks"):
            # Each block is spread over the population, so that the first can set the noise and l2 for all.
            block = slice(index, model.n_neurons, n_blocks)
            inside = basis[block]
            outside = (1 - row_dot(inside, inside)).clamp(min=1e-6).sqrt()
            own = [] if self.settings.self_connections else [Orthogonal(torch.cat([inside, outside], dim=1))]
            sizes = {"in_features": reduced.shape[1], "out_features": len(inside), "bias": model.bias is not None}
            layer = torch.nn.utils.skip_init(torch.nn.Linear, **sizes, device=x.device, dtype=x.dtype)
            options = {"gain": None if gain is None else gain[block], "distributed": self.distributed}
            optimizer = self.narrow.new_optimizer(layer.parameters(), own, **options)
            parts = [None if part is None else part[frames, block].contiguous() for part in columns]
            _run(optimizer, [reduced[frames], *parts], first, iterations)
            rows = (layer.weight[:, :-1] - layer.weight[:, -1:] / outside * inside) @ basis.T
            rows[:, block].diagonal().mul_(self.settings.self_connections)
            linear.weight[block] = rows
            if model.bias is not None:
                model.bias[block] = layer.bias - rows @ mean
            first = first or optimizer
            runs.append(optimizer.status)
        assert first is not None
        self.narrow.note_early_stop(first)
        self._state |= {
            "converged": all(run.converged for run in runs),
            "iterations": max(run.iterations for run in runs),
            "l2": first.l2,
            "directions": first.hessian.constrained_directions(),
            "noise": list(first.noise) if first.noise and first.status.recalibrations else [],
            "x": x.add_(mean),
            "axes": x.new_zeros(0, x.shape[1]),
            "counts": x.new_ones(len(x)),
            "ridge": first.hessian.ridge * len(x),
        }
        return {
            "solver/change": max(run.change for run in runs),
            "solver/l2": first.l2,
            "solver/iterations": self._state["iterations"],
            "train_residual_before_step": sum(run.mean_squared_residual for run in runs) / n_blocks,
        }

    @torch.no_grad()
    def update(self, trials: Trials, forgetting: float) -> None:
        """:meth:`HAPE.update` in dual form, ``dW = e^T (X X^T + ridge / counts)^-1 X``.

        The frames are kept. Those that a model file left out are rows of ``X`` too: their mean, and their axes.
        """
        model, state, linear = self.model, self._state, self.model.layer
        new, target, offset, *_ = self._gather(map(model.teacher_force, self.narrow.chunks_of(trials)))
        gain = None if (found := self.gain()) is None else found.to(new)
        currents = linear(new) if gain is None else gain * linear(new) + offset.to(new)
        x, axes = torch.cat([state["x"].to(new), new]), forgetting**0.5 * state.get("axes", new[:0]).to(new)
        counts = torch.cat([forgetting * state["counts"].to(new), new.new_ones(len(new))])
        share = (model.bias is not None) / counts.sum()  # of one frame in the means, which the bias fits
        centred = torch.cat([axes, x - (mean := share * (counts @ x))])
        factor, ridge = _kernel_factor(centred, state["ridge"], pad(counts, (len(axes), 0), value=1))
        inverse = torch.cholesky_inverse(factor).to(x.dtype)
        hat = torch.eye(len(new)).to(x) - ridge * inverse[-len(new) :, -len(new) :] + share
        errors = innovations(currents, target, hat, make_loss(self.narrow.loss_name), gain)
        # The earlier frames were at their optimum, so their errors count as zero.
        shift = share * errors.sum(0)
        dual = inverse @ pad(pad(errors, (0, 0, len(x) - len(new), 0)) - shift, (0, 0, len(axes), 0))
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
        self._state |= {"x": x, "counts": counts, "axes": axes}

    def objective(self) -> tuple[str, float]:
        return self.narrow.loss_name, self._state["l2"]

    def outcome(self) -> Outcome:
        state = self._state
        return Outcome(*self.objective(), state["iterations"], state["directions"], *state.get("noise", ()))

    @property
    def converged(self) -> bool:
        return self._state["converged"]

    @property
    def is_done(self) -> bool:
        return self.converged or self._state.get("iterations", 0) >= self.narrow.max_iterations

    def state_dict(self) -> dict[str, Any]:
        return self._state | self.narrow.state_dict()

    def state_without_recording(self) -> dict[str, Any]:
        """The frames give way to their mean and their principal axes, which have the same Gram matrix."""
        state = self.state_dict()
        if "x" not in state:
            return state
        x, counts = state["x"], state["counts"]
        mean = counts @ x / counts.sum()
        scatter = torch.cat([state.get("axes", x[:0]), (x - mean).mul_(counts.sqrt()[:, None])])
        courses = torch.linalg.eigh((scatter @ scatter.T).double()).eigenvectors[:, -x.shape[1] :]
        return state | {"x": mean[None], "counts": counts.sum()[None], "axes": courses.T.to(x) @ scatter}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.narrow.load_state_dict(state)
        self._state = dict(state)


def widened(solver: Solver) -> Solver:
    """The stand-in for this solver, if it has one."""
    return WideSolver(solver) if isinstance(solver, HapeSolver) else solver


def _run(optimizer: HAPE, samples: list[Any], first: HAPE | None, iterations: int) -> None:
    """Fit one block, with the Gram matrix, the noise and the l2 of the first."""
    optimizer.initialize([samples], covariance=None if first is None else first.hessian.covariance)
    if first is not None:
        optimizer.calibrate_as(first, final=True)
    prepared = optimizer.prepare(*samples[:3])
    while optimizer.status.iterations < iterations and not optimizer.converged:
        optimizer.zero_grad()
        optimizer.accumulate(prepared)
        optimizer.step()
    optimizer.release_memory()


def _kernel_factor(x: Tensor, ridge: float = 0.0, counts: Tensor | float = 1.0) -> tuple[Tensor, float]:
    """The Cholesky factor of ``X X^T + ridge / counts`` in float64, and the ridge, raised above rounding."""
    kernel = (x @ x.T).double()
    ridge = max(ridge, torch.finfo(x.dtype).eps * float(kernel.trace()) + 1e-30)
    kernel.diagonal().add_(ridge / counts)
    return torch.linalg.cholesky(kernel), ridge
