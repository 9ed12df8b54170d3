"""What :class:`CORNN` asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError, UnusedOptionError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.nuisance import TERMS
from cornn_lightning.optim import HAPE, Constraint
from cornn_lightning.optim.settings import PAPER_L2

Pass = Callable[[], Iterator[Chunk]]
"""Each call iterates over this process's training chunks, on the model's device."""
Step = Callable[[], Any]
"""Steps the optimizer through Lightning, which is what advances ``global_step``."""

INITS = ("auto", "least_squares", "random", "current")
_OWNERS = {
    "algorithm": "solver='hape', with measurement='exact' or 'filtered'",
    "rho": "solver='hape', with measurement='exact' or 'filtered', and constraints or algorithm='paper'",
    "lr": "measurement='exact' or 'filtered', with any solver but 'force', whose steps are set by l2",
    "outlier_threshold": "loss='weighted' with solver='hape' or 'newton', and loss='huber'",
    "teacher_forcing": "solver='bptt' or 'force'",
    **dict.fromkeys(TERMS, "rank='full' with measurement='gaussian', 'calcium' or 'poisson', without reproduce"),
    "drift": "measurement='gaussian', 'calcium' or 'poisson', without reproduce",
}


@dataclass
class Settings:
    """The arguments of :class:`CORNN` that concern training. Each solver resolves ``"auto"`` and ``None``."""

    loss: str = "auto"
    l2: float | str = "auto"
    init: str = "auto"
    self_connections: bool = False
    constraints: list[Constraint] = field(default_factory=list)
    learn_alpha: bool = False
    outlier_threshold: float | str | None = "auto"
    algorithm: str = "accelerated"
    rho: float | None = None
    tol: float | None = None
    lr: float | None = None
    teacher_forcing: float | None = None
    seed: int = 0
    measurement: str = "exact"
    learn_units: bool = True
    learn_stride: bool = False
    indicator_decay: float | None = None
    horizon: int = 10
    drift: bool | str = "auto"
    artefacts: int | str = "auto"
    hidden_inputs: int | str = "auto"
    learn_limits: bool = False


class Outcome(NamedTuple):
    """What a solver settled on."""

    loss: str
    l2: float
    iterations: int
    constrained_directions: float
    """How many directions of a neuron's weights the data set, rather than l2."""
    input_noise: float | None = None
    conversion_noise: float | None = None
    has_common_alpha: bool = False
    """Whether the data showed one alpha for all neurons."""
    stalled: bool = False
    """Whether it stopped short of convergence, because no step lowered its objective."""


class Solver(ABC):
    """Trains a model's linear layer. One epoch is one iteration, and a batch is a chunk of time.

    The constructor refuses settings that cannot work, with the reason.
    """

    normalization: ClassVar[str] = "range"
    """What ``normalize=True`` means for this solver."""
    takes_stimulation = False
    """Whether it fits the currents of recorded stimulation."""
    training_trials: Callable[[], Trials]
    """During a run, gives the training data of all processes."""
    shortcuts: tuple[str, ...] = ()
    """In words, what it did differently because the problem is large."""
    max_iterations = 1000
    """The Trainer's limit, for a stand-in that makes all its iterations in one epoch."""
    saved_optimizer: dict[str, Any] | None = None
    """HAPE's state from a checkpoint, until :meth:`fitted_optimizer` loads it."""
    is_trial = False
    """A trial fit serves only a choice, and may stop sooner."""
    indicator_mark: float | None = None
    """After a trial fit, how far its errors show an indicator that it lacks; ``None`` if they cannot tell."""
    keeps_linearization = False
    linearization: Any = None
    """If it is to be kept, the ``Linearization`` that a run ends with, where that is costly to make again."""

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        self.model, self.settings = model, settings

    def __getstate__(self) -> dict[str, Any]:
        # The data belong to a run, and a copy is in none.
        return {name: value for name, value in vars(self).items() if name != "training_trials"}

    def options(self) -> tuple[str, ...]:
        """Which of the settings that not every solver has this one uses."""
        return tuple(_OWNERS)

    def check_options(self) -> None:
        """Refuse a setting that is given and would be ignored."""
        for option, owner in _OWNERS.items():
            is_given = getattr(self.settings, option) not in (
                None,
                getattr(Settings, option),
                *[False] * (option in TERMS),
            )
            if is_given and option not in self.options():
                error = UnusedOptionError(f"{option} is for {owner}. Leave out {option}, which would be ignored.")
                error.option = option
                raise error

    @property
    def can_be_wide(self) -> bool:
        """Whether the weights that it seeks lie in the span of the frames."""
        return False

    def unwrapped(self) -> "Solver":
        """The solver that this one stands in for, or else itself."""
        return self

    def fitted_optimizer(self) -> HAPE | None:
        """HAPE with its Gram matrix, on the model's present device and dtype, if that fitted the weights."""
        return None

    def release_memory(self) -> None:  # noqa: B027
        """Let go of what only a run in progress needs."""

    def calibrate(self, trials: Trials) -> None:  # noqa: B027
        """Fit what comes before the weights. Called once in a model's life, after its units have been set."""

    def warm_start(self, other: DynamicalModel) -> None:  # noqa: B027
        """Take from a similar fitted model whatever shortens the next run."""

    def objective(self) -> tuple[str, float]:
        """The name of the single-step loss that is nearest to what is minimised, and l2."""
        return "l2", PAPER_L2 if isinstance(self.settings.l2, str) else self.settings.l2

    def outcome(self) -> Outcome:
        """What the run settled on, for ``fit`` to report."""
        raise SolverError(f"{type(self).__name__} is not one of the solvers that fit reports on.")

    @abstractmethod
    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        """A new optimizer, for a new run or for one whose state Lightning is about to restore."""

    @abstractmethod
    def start(self, chunks: Pass) -> None:
        """Set the starting weights. Not called when a run is resumed."""

    def begin_epoch(self) -> None:  # noqa: B027
        """Called before an epoch's first chunk."""

    @abstractmethod
    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """Take in one chunk."""

    @abstractmethod
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        """Finish the iteration, which must have stepped at least once, and return what to log."""

    def update(self, trials: Trials, forgetting: float) -> None:
        """Correct the fitted weights with new trials. If that fails, nothing has changed."""
        raise SolverError("partial_fit updates a model that HAPE has fitted. Call fit or Trainer.fit first.")

    def finish(self) -> None:  # noqa: B027
        """Training is over: let go of what was kept for speed."""

    def complete(self) -> None:
        """Fit what depends on the final weights."""
        self.model.fit_noise(self.training_trials())

    @property
    def converged(self) -> bool | None:
        """Whether the convergence test is met, or ``None`` for a solver that has none."""
        return None

    @property
    def has_settled_alpha(self) -> bool:
        """Whether alpha will stay as it is."""
        return not self.settings.learn_alpha

    @property
    def is_done(self) -> bool:
        """Whether another epoch would be of no use."""
        return bool(self.converged)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, beyond the optimizer's state, that a resumed run needs."""
        return {}

    def state_without_recording(self) -> dict[str, Any]:
        """The same for a model file. A solver that keeps anything for each frame puts a summary in its place."""
        return self.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Continue from :meth:`state_dict`."""

    def gain(self) -> torch.Tensor | None:
        """The factor on the layer's output in the teacher-forced regression, if there is one."""
        return self.model.network.layer_gain(self.model.stride)

    @torch.no_grad()
    def randomize(self) -> None:
        """Draw the weights from ``N(0, 1 / regressors)``, with the seed of the settings."""
        weight = self.model.layer.weight
        generator = torch.Generator().manual_seed(self.settings.seed)
        weight.copy_(torch.randn(weight.shape, generator=generator) / weight.shape[1] ** 0.5)
        active = self.model.measurement.active
        weight[~active] = 0
        self.model.network.recurrent_weight[:, ~active] = 0
        if not self.settings.self_connections:
            weight.diagonal().zero_()
