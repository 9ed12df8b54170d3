"""What the user asked of ``fit``, and the Trainer runs that carry it out."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import lightning as L
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from cornn_lightning.data.checks import check_memory, positive_integer
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.survey import Survey
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.errors import InputError
from cornn_lightning.fitting.trainer import as_guest, has_one_process, quiet_trainer, starts_processes
from cornn_lightning.model.dynamical_model import NEEDS_JOINT_MODEL
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.model.leak import DYNAMICS
from cornn_lightning.model.low_rank import checked_rank
from cornn_lightning.model.nuisance import TERMS, checked_term
from cornn_lightning.model.sensors import LOW_RANK_KINDS, SENSORS, checked_decay
from cornn_lightning.module import CORNN
from cornn_lightning.optim.constraints import as_constraints
from cornn_lightning.optim.settings import LOSSES, check_choice, non_negative
from cornn_lightning.solvers import solver_for

_HIGHEST_RANK = 32
_SHORTEST_TRIAL = 50  # frames; in fewer, an indicator cannot be told from the state in which the trial began
_TRIAL_ROUNDS, _TRIAL_ITERATIONS = 15, 30


class TrialFit(NamedTuple):
    """A model, with those of its arguments that the user left open, and its error on held-out frames."""

    arguments: dict[str, Any]
    model: CORNN
    error: float


@dataclass
class Job:
    """The arguments of :func:`fit`."""

    alpha: Any
    normalize: bool
    dynamics: str
    loss: str
    l2: float | str
    max_iter: int
    seed: int
    horizon: int
    constraints: Any
    self_connections: bool
    outlier_threshold: float | str | None
    tol: float | None
    dt: float | None
    dtype: torch.dtype
    verbose: bool
    measurement: str
    indicator_decay: float | str | None
    reproduce: bool
    screen: bool | str
    drift: bool | str
    artefacts: int | str
    hidden_inputs: int | str
    light_artefact: bool
    rank: int | str
    gating: bool | str
    trainer_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.normalize, self.reproduce = bool(self.normalize), bool(self.reproduce)
        if isinstance(self.screen, str):
            check_choice("screen", self.screen, ("auto",))
            self.screen = self.normalize or self.loss != "weighted"
        self.screen, self.light_artefact = bool(self.screen), bool(self.light_artefact)
        if self.gating not in ("auto", True, False):
            raise InputError(f"gating must be 'auto', True or False; got {self.gating!r}.")
        if self.gating != "auto":
            self.gating = bool(self.gating)
        self._is_experiment = False
        self.max_iter = positive_integer("max_iter", self.max_iter, least=0)
        self.horizon = positive_integer("horizon", self.horizon)
        self.constraints = as_constraints(self.constraints)

    @property
    def learns_alpha(self) -> bool:
        return isinstance(self.alpha, str)

    @property
    def forms(self) -> list[str]:
        """The forms of the dynamics that may be tried. Forecasts do not say which would run free the better."""
        return [self.dynamics] if self.dynamics != "auto" else ["rate"] if self.reproduce else list(DYNAMICS)

    @property
    def needs_one_step(self) -> bool:
        """Whether the loss is one for the paper's regression, from each frame to the next."""
        return self.loss not in ("auto", "l2") or self.outlier_threshold != "auto"

    @property
    def may_choose_noisy(self) -> bool:
        """Whether the arguments leave room for a model of measurement noise that was not asked for."""
        is_open = not self.needs_one_step and (self.normalize or self.learns_alpha)
        return self.measurement == "auto" and (is_open or self.needs_joint_model)

    @property
    def needs_joint_model(self) -> bool:
        """Whether something was asked for that only the joint model has."""
        terms = (self.drift, self.artefacts, self.hidden_inputs)
        return (
            self._is_experiment
            or self.indicator_decay is not None
            or any(term and term != "auto" for term in terms)
        )

    @property
    def for_full_rank(self) -> list[str]:
        """The arguments that were given, and that only a network of full rank takes."""
        given = {
            f"measurement={self.measurement!r}": self.measurement not in ("auto", *LOW_RANK_KINDS),
            "dynamics='rate'": self.dynamics == "rate",
            "an alpha for each neuron": not self.learns_alpha and torch.as_tensor(self.alpha).unique().numel() > 1,
            "loss or outlier_threshold": self.needs_one_step,
            "normalize=False": not self.normalize,
            "constraints": self.constraints,
            "reproduce=True": self.reproduce,
            **{term: getattr(self, term) not in ("auto", False) for term in ("artefacts", "hidden_inputs")},
        }
        return [name for name, is_given in given.items() if is_given]

    @property
    def may_have_low_rank(self) -> bool:
        return self.rank != "full" and not self.for_full_rank

    @property
    def may_have_full_rank(self) -> bool:
        return isinstance(self.rank, str) and self.gating is not True

    def check_memory(self, trials: Trials) -> None:
        """Refuse a network of full rank whose solver would not fit."""
        n_frames = None if self.constraints else trials.n_frames
        check_memory(trials.n_neurons, trials.n_inputs, self.dtype.itemsize, n_frames, trials.device)

    def admit(self, trials: Trials) -> Trials:
        """The trials as they are to be checked. Stimulation and sessions call for the joint model."""
        if self.gating is True and not trials.n_inputs:
            raise InputError("gating lets inputs scale the connections, and there are none. Give inputs.")
        is_joint = self.measurement in SENSORS or (self.measurement == "auto" and not self.needs_one_step)
        if trials.has_stimulation and (self.reproduce or not is_joint):
            raise InputError(NEEDS_JOINT_MODEL)
        if self.light_artefact and not trials.has_stimulation:
            raise InputError("light_artefact marks the frames with stimulation as missing. Give stimulation too.")
        if self.light_artefact and all(
            trial.stimulation is not None and trial.stimulation[trial.start : trial.stop - 1].ne(0).any(1).all()
            for trial in trials
        ):
            raise InputError(
                "Every frame has stimulation, so light_artefact would leave none. Give 0 for no light, or leave "
                "out light_artefact."
            )
        self._is_experiment = trials.has_stimulation or (trials.n_sessions > 1 and is_joint)
        return trials.without_lit_frames() if self.light_artefact else trials

    @property
    def is_distributed(self) -> bool:
        return not has_one_process(self.trainer_options)

    @property
    def starts_processes(self) -> bool:
        """Whether each Trainer starts its own, so that the rest of ``fit`` runs in one."""
        return starts_processes(self.trainer_options)

    def measurements(self, survey: Survey) -> list[str]:
        """The kinds of noisy measurement that may be tried, from the plainest on."""
        if self.measurement != "auto":
            return [self.measurement] * (self.measurement != "exact")
        if not (self.may_choose_noisy or self.reproduce):
            return []
        if self.indicator_decay is not None:
            return ["calcium"]
        if survey.looks_like_counts:
            return ["poisson"]
        is_long = survey.trials.n_frames >= _SHORTEST_TRIAL * len(survey.trials)
        return ["gaussian"] + ["calcium"] * (is_long and not self.reproduce)

    def at_full_rank(self, kinds: list[str], survey: Survey) -> list[dict[str, Any]]:
        """The arguments of the models behind these measurements, from the plainest on."""
        shared: dict[str, Any] = {"stride": "auto"} if kinds == ["filtered"] else {"reproduce": self.reproduce}
        # This spares a costly fit. An indicator or a reader's smoothing would leave the same mark.
        is_plain = kinds and kinds[0] != "calcium" and not survey.trials.smoothing and survey.leaks_in_rates
        return [
            shared | {"measurement": kind, "normalize": self.normalize, "dynamics": form}
            for kind in kinds
            for form in self.forms[: 1 if is_plain else 2]
        ]

    def low_ranks(self, n_neurons: int) -> list[int]:
        """Those that may be tried. With more latents than these, the state costs more than the neurons."""
        if self.rank != "auto" or self.for_full_rank:
            return [self.rank] if isinstance(self.rank, int) else []
        most = min(n_neurons // 2, math.isqrt(8 * n_neurons), _HIGHEST_RANK)
        return [2**power for power in range(max(most, 1).bit_length())]

    def check(self, n_neurons: int) -> None:
        """Refuse bad arguments before any long work."""
        check_choice("dynamics", self.dynamics, ("auto", *DYNAMICS))
        self.indicator_decay = checked_decay(self.indicator_decay, self.measurement.replace("auto", "calcium"))
        if self.reproduce and self.measurement != "auto":
            solver_for("hape", self.measurement, reproduce=True)
        for name in TERMS:
            setattr(self, name, checked_term(name, getattr(self, name), n_neurons))
        check_choice("loss", self.loss, ("auto", *LOSSES))
        if not (self.learns_alpha and self.alpha == "auto"):
            as_alpha(self.alpha, n_neurons)
        if self.l2 != "auto":
            self.l2 = non_negative("l2", self.l2)
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64; got {self.dtype!r}.")
        if self.dt is not None and not non_negative("dt", self.dt):
            raise InputError("dt must be the frame interval in seconds, above 0; got 0.")
        for constraint in self.constraints:
            constraint.check((n_neurons, n_neurons))
        self.rank = checked_rank(self.rank, n_neurons)
        if self.gating is True and (refused := self.for_full_rank + ["rank='full'"] * (self.rank == "full")):
            raise InputError(f"gating=True is for a low rank, and cannot go with {refused[0]}. Leave one out.")
        if not self.may_have_full_rank and (refused := self.for_full_rank):
            raise InputError(f"rank={self.rank} cannot take {refused[0]}. Leave that out, or use rank='full'.")
        if unknown := set(self.trainer_options) - set(inspect.signature(L.Trainer).parameters):
            raise TypeError(
                f"fit() got {sorted(unknown)}, which neither fit nor Trainer takes. Check the spelling."
            )
        if "max_epochs" in self.trainer_options:
            raise InputError("fit sets the Trainer's max_epochs itself. Pass max_iter instead.")

    def settings(self) -> dict[str, Any]:
        """The arguments that repeat the fit."""
        own = {
            name: value
            for name, value in vars(self).items()
            if name not in ("verbose", "trainer_options", "_is_experiment")
        }
        return own | {"constraints": [repr(constraint) for constraint in self.constraints]}

    def build(self, trials: Trials, choices: dict[str, Any], start: CORNN | None = None) -> CORNN:
        """An untrained model. ``choices`` settle what was left open, and an earlier fit may shorten its run."""
        dt = self.dt or (trials.recording and trials.recording.dt)
        shared = set(inspect.signature(CORNN).parameters) - {"measurement", "normalize", "reproduce", "rank"}
        given = {name: value for name, value in vars(self).items() if name in shared}
        arguments = given | {"bias": self.normalize, "dt": dt, "gating": self.gating is True} | choices
        model = CORNN(trials.n_neurons, trials.n_inputs, **arguments)
        if self.dtype == torch.float64:
            model.double()
        if start is not None:
            model.solver.warm_start(start)
        return model

    def trial_fit(
        self,
        trials: Trials,
        choices: dict[str, Any],
        start: CORNN | None = None,
        callbacks: Iterable[L.Callback] = (),
    ) -> CORNN:
        """A model that is fitted only as far as its score needs."""
        model, kind = self.build(trials, choices, start), choices["measurement"]
        form = f"{model.dynamics} dynamics" if model.rank is None else f"rank {model.rank}"
        most = _TRIAL_ROUNDS if kind in SENSORS and not self.reproduce else _TRIAL_ITERATIONS
        form += ", gated" * model.is_gated
        self.train(model, trials, f"Trying {kind}, {form}", min(self.max_iter, most), callbacks, is_trial=True)
        return model

    def train(
        self,
        model: CORNN,
        trials: Trials,
        description: str,
        max_iter: int,
        callbacks: Iterable[L.Callback] = (),
        log_dir: Any = None,
        is_trial: bool = False,
    ) -> dict[str, list[float]]:
        """Run a Trainer, and return each iteration's change and residual. The model ends on the trials' device."""
        options = dict(self.trainer_options)
        model.solver.is_trial = is_trial
        if self.starts_processes and is_trial:
            # Starting the processes would take longer than most trial fits.
            options = {name: value for name, value in options.items() if name not in ("strategy", "devices")}
            options["accelerator"] = "cpu"
        if log_dir is not None:
            options["logger"] = TensorBoardLogger(log_dir, name="", version="")
        with progress_bar(description, unit=" iterations") as bar, as_guest():
            # Lightning does nothing at all in no epochs, so the start alone is a run that stops at once.
            progress = _Progress(bar, start_only=max_iter == 0)
            trainer = quiet_trainer(max(max_iter, 1), [progress, *callbacks], **options)
            trainer.fit(model, RecordingDataModule(trials, validation=0))
        model.trainer = None
        model.release_memory()
        model.to(trials.device)  # Lightning leaves it on the CPU
        names = {"change": "solver/change", "residual": "train_residual_before_step"}
        return {name: [logged[key] for logged in model.logged_iterations] for name, key in names.items()}


class _Progress(L.Callback):
    def __init__(self, bar: tqdm | None, start_only: bool) -> None:
        self.bar, self.start_only = bar, start_only

    def __reduce__(self) -> tuple[Any, ...]:
        return _Progress, (None, self.start_only)  # a bar cannot go to a spawned process

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        trainer.should_stop = self.start_only

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        if self.bar is not None and trainer.is_global_zero:
            self.bar.set_postfix(change=f"{pl_module.last_iteration['solver/change']:.1e}", refresh=False)
            self.bar.update()
