"""What the baselines share: their refusals, their start, and their bookkeeping."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import Constraint, ZeroDiagonal
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.one_group import SGD
from cornn_lightning.optim.settings import LOSSES, PAPER_L2, check_choice
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.solvers.base import Pass, Settings, Solver, Step
from cornn_lightning.solvers.hape import HapeSolver

_CACHE_BYTES = 400 * 2**20
Kept = TypeVar("Kept")


class Baseline(Solver):
    """A solver to compare HAPE with. It starts from the paper's least-squares point unless told otherwise.

    Attributes:
        n_frames: The training pairs of all processes.
        distance: From the optimum, relative to the weights, as far as the solver can tell. Compared with ``tol``.
    """

    name: ClassVar[str]
    losses: ClassVar[tuple[str, ...]]
    """The first is the default."""
    constraint_kinds: ClassVar[tuple[type[Constraint], ...]]
    default_l2: ClassVar[float] = PAPER_L2
    default_tol = 1e-4
    _cache: dict[int | None, Any]
    _room: int

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        self.loss_name = self.losses[0] if settings.loss == "auto" else settings.loss
        check_choice(f"With solver={self.name!r}, loss", self.loss_name, self.losses)
        self.l2 = self.default_l2 if isinstance(settings.l2, str) else settings.l2
        if settings.lr == 0:
            raise InputError("lr must be above 0. Leave it out for the solver's default.")
        if settings.learn_alpha:
            raise InputError(
                f"solver={self.name!r} fits the weights for a given alpha, and only HAPE estimates it. "
                "Give alpha, for example the .alpha of a model that HAPE has fitted."
            )
        for constraint in settings.constraints:
            if not isinstance(constraint, self.constraint_kinds):
                raise InputError(
                    f"solver={self.name!r} cannot enforce {type(constraint).__name__}: applied after its steps, "
                    "that would not lead to the constrained optimum. Use solver='hape'; this one takes "
                    f"{', '.join(kind.__name__ for kind in self.constraint_kinds)}."
                )
            constraint.check((model.n_neurons, model.n_neurons))
        self.n_frames, self.iterations, self.distance = 0, 0, math.inf
        self.create_optimizer(distributed=False)

    def objective(self) -> tuple[str, float]:
        return self.loss_name if self.loss_name in LOSSES else "l2", self.l2

    def options(self) -> tuple[str, ...]:
        return ("lr",)

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        self.distributed = distributed
        self.layer = Layer(list(self.model.layer.parameters()), self.gain())
        diagonal: list[Constraint] = [] if self.settings.self_connections else [ZeroDiagonal()]
        self.constraints = [*self.settings.constraints, *diagonal]
        self.finish()
        self.optimizer = self.make_optimizer(list(self.model.layer.parameters()))
        return self.optimizer

    def make_optimizer(self, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        """By default a plain subtraction, for solvers that work out the whole step themselves."""
        return SGD(parameters, lr=1.0)

    def start(self, chunks: Pass) -> None:
        self.start_as_hape(chunks, self.l2)

    def start_as_hape(self, chunks: Pass, l2: float) -> Tensor:
        """Start exactly where HAPE does with the paper's loss and this l2. Returns the Gram matrix per frame."""
        own = self.settings
        settings = Settings(
            loss="weighted" if self.model.stride == 1 else "l2",
            l2=l2,
            init="least_squares" if own.init == "auto" else own.init,
            self_connections=own.self_connections,
            constraints=own.constraints,
            seed=own.seed,
        )
        starter = HapeSolver(self.model, settings)
        hape = starter.create_optimizer(self.distributed)
        starter.start(lambda: (Chunk(chunk.activity, chunk.inputs, chunk.pieces) for chunk in chunks()))
        self.layer.assign(self.project(self.layer.matrix()))
        self.n_frames, self.iterations, self.distance = int(hape.status.n_frames), 0, math.inf
        return hape.hessian.covariance

    def project(self, matrix: Tensor) -> Tensor:
        """The nearest weights that meet the constraints."""
        return Splitting(self.constraints, self.model.n_neurons).feasible(matrix)

    def cached(self, chunk: Chunk, prepare: Callable[[Chunk], Kept]) -> Kept:
        """``prepare(chunk)``, kept for later passes as long as it fits in the cache."""
        if chunk.key in self._cache:
            return self._cache[chunk.key]
        prepared = prepare(chunk)
        size = 4 * chunk.activity.numel() * self.layer.weight.element_size()
        if chunk.key is not None and size <= self._room:
            self._cache[chunk.key], self._room = prepared, self._room - size
        return prepared

    def finish(self) -> None:
        self._cache = {}
        self._room = _CACHE_BYTES

    def epoch_rng(self) -> np.random.Generator:
        """Seeded by the iteration, so that a resumed run draws what an unbroken one would."""
        rank = torch.distributed.get_rank() if self.distributed else 0
        return np.random.default_rng([self.settings.seed, self.iterations, rank])

    def total(self, part: Tensor) -> Tensor:
        """This process's part of a sum, replaced by the sum over all processes."""
        if self.distributed:
            sum_over_processes(part)
        return part

    def penalized(self, matrix: Tensor) -> Tensor:
        """A view of the columns that l2 acts on: all but the bias."""
        return matrix[..., : self.layer.n_in]

    def mean_gradient(self, n_frames: float) -> Tensor:
        """The objective's gradient, with l2, once ``.grad`` holds the sum over this process's share of frames."""
        self.layer.create_grad()
        gradient = self.total(self.layer.gradient()).div_(n_frames)
        self.penalized(gradient).add_(self.layer.weight.detach(), alpha=self.l2)
        return gradient

    def descend(self, direction: Tensor, step: Step) -> None:
        """Step the optimizer, with this as its gradient."""
        if not math.isfinite(direction.sum()):
            raise SolverError(
                f"solver={self.name!r} diverged in iteration {self.iterations + 1}. "
                "Lower lr if it has one, or raise l2."
            )
        for gradient, part in zip(self.layer.create_grad(), self.layer.split(direction), strict=True):
            if gradient is not None and part is not None:
                gradient.copy_(part)
        step()

    def record(self, distance: float) -> None:
        """Count an iteration."""
        self.iterations, self.distance = self.iterations + 1, distance

    @property
    def converged(self) -> bool:
        return self.distance < (self.default_tol if self.settings.tol is None else self.settings.tol)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("name", "n_frames", "iterations", "distance")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if (writer := state.get("name", "hape")) != self.name:
            raise InputError(
                f"This checkpoint is from solver={writer!r}, so solver={self.name!r} cannot resume it. "
                "To go on from its weights, load its state_dict into a model with init='current'."
            )
        self.n_frames, self.iterations, self.distance = state["n_frames"], state["iterations"], state["distance"]
