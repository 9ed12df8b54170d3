"""The LightningModule."""

import functools
import os
import warnings
from collections.abc import Iterator
from typing import Any, Self

import lightning as L
import torch
from torch import Tensor

from cornn_lightning import checkpoints
from cornn_lightning.analysis import AnalyzableModel
from cornn_lightning.data.batches import (
    check_order,
    each_loader,
    fingerprint,
    fresh_pass,
    is_same_data,
    whole_trials,
    without_padding,
)
from cornn_lightning.data.checks import (
    check_finite,
    check_memory,
    check_rates,
    checked_decay,
    is_wide,
    positive_integer,
)
from cornn_lightning.data.chunk import Chunk, as_chunk, shift
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import ConvergenceWarning, CORNNWarning, InputError, warn
from cornn_lightning.evaluation.metrics import ForecastError
from cornn_lightning.model import file
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.model.measurement import NORMALIZATIONS
from cornn_lightning.optim import HAPE
from cornn_lightning.optim.constraints import as_constraints
from cornn_lightning.optim.precision import lacks_float64, own_precision
from cornn_lightning.optim.settings import check_choice, non_negative
from cornn_lightning.solvers import HapeSolver, Settings, solver_for
from cornn_lightning.solvers.base import INITS
from cornn_lightning.solvers.wide import WideSolver

_RUN = "finished_run"


class CORNN(AnalyzableModel, L.LightningModule):
    """A recurrent network with one unit for each recorded neuron, trained by teacher forcing.

    One epoch is one solver iteration, and training stops by itself when the solver has converged. By default the
    activity is taken as rates in about [-1, 1]. :func:`fit` only chooses these arguments.

    Args:
        n_neurons: The recorded neurons.
        n_inputs: The external inputs.
        alpha: ``dt / tau``: one number, one for each neuron, or ``"auto"`` to estimate them.
        dynamics: ``"rate"`` or ``"current"``: what leaks.
        bias: Whether each neuron has a constant input.
        solver: ``"hape"``, or a baseline: ``"newton"``, ``"adam"``, ``"sgd"``, ``"bptt"`` or ``"force"``.
        loss: For HAPE, ``"auto"`` is ``"adaptive"``, or the paper's ``"weighted"`` if ``outlier_threshold``
            or ``algorithm="paper"`` is given.
        l2: The paper's lambda, per frame.
        self_connections: Whether a neuron may connect to itself.
        constraints: On the recurrent weights; see :mod:`cornn_lightning.optim.constraints`.
        init: ``"least_squares"``, ``"random"``, or ``"current"`` to keep the weights. ``"auto"`` is least
            squares, for HAPE on targets cleaned of isolated outliers.
        outlier_threshold: As for :class:`HAPE`; ``"auto"`` is 1.
        algorithm: As for :class:`HAPE`.
        rho: As for :class:`HAPE`.
        tol: As for :class:`HAPE`; 0 never stops early.
        lr: The step length or learning rate; each solver has its own default.
        teacher_forcing: For BPTT and FORCE, the probability that a step starts from the recorded frame.
        stride: Train on pairs this many frames apart, which withstands measurement noise. With
            ``measurement="filtered"``, ``"auto"`` takes the time scale at which the coupling shows best.
        dt: The frame interval in seconds, if known.
        seed: For the random start and for BPTT's teacher forcing.
        measurement: ``"exact"``: the recording is the rates. ``"gaussian"``, ``"calcium"`` or ``"poisson"``
            (spike counts): the rates behind its noise are fitted too. ``"filtered"``: the network starts from a
            causal filter of each neuron's past, which also follows drift.
        normalize: Set the units from the first training data, and set silent neurons aside. ``"range"``
            brings each neuron to [-1, 1], ``"standard"`` goes by its deviation, ``"inputs"`` standardises the
            inputs alone, ``True`` takes what suits the measurement, and ``False`` keeps the units. ``"auto"``
            is ``True``, except that exact rates are not looked at.
        indicator_decay: For ``"calcium"``, the indicator's time constant: in seconds if ``dt`` is known, and else
            in frames. By default, or with ``"auto"``, it is estimated.
        horizon: Up to how many frames ahead a noisy model's forecasts are calibrated. The weights ignore it.
        reproduce: Refine the network until it runs free through whole trials. It needs ``measurement="gaussian"``,
            ``"calcium"`` or ``"poisson"``.
    """

    def __init__(
        self,
        n_neurons: int,
        n_inputs: int = 0,
        *,
        alpha: Any = 0.1,
        dynamics: str = "rate",
        bias: bool = False,
        solver: str = "hape",
        loss: str = "auto",
        l2: float | str = "auto",
        self_connections: bool = False,
        constraints: Any = None,
        init: str = "auto",
        outlier_threshold: float | str | None = "auto",
        algorithm: str = "accelerated",
        rho: float | None = None,
        tol: float | None = None,
        lr: float | None = None,
        teacher_forcing: float | None = None,
        stride: int | str = 1,
        dt: float | None = None,
        seed: int = 0,
        measurement: str = "exact",
        normalize: bool | str = "auto",
        indicator_decay: float | str | None = None,
        horizon: int = 10,
        reproduce: bool = False,
    ) -> None:
        # Arguments are made plain before Lightning records them: a NumPy scalar would break safe loading.
        n_neurons, n_inputs = positive_integer("n_neurons", n_neurons), positive_integer("n_inputs", n_inputs, 0)
        horizon, seed = positive_integer("horizon", horizon), positive_integer("seed", seed, 0)
        stride = stride if stride == "auto" and measurement == "filtered" else positive_integer("stride", stride)
        indicator_decay = checked_decay(indicator_decay, measurement)
        bias, self_connections, reproduce = bool(bias), bool(self_connections), bool(reproduce)
        dynamics, solver, loss, init, algorithm = map(str, (dynamics, solver, loss, init, algorithm))
        l2, outlier_threshold = _plain("l2", l2), _plain("outlier_threshold", outlier_threshold)
        rho, tol, lr, dt = _plain("rho", rho), _plain("tol", tol), _plain("lr", lr), _plain("dt", dt)
        teacher_forcing = _plain("teacher_forcing", teacher_forcing)
        learn_alpha = isinstance(alpha, str) and alpha == "auto"
        if not learn_alpha:
            alpha = as_alpha(alpha, n_neurons).tolist()
            alpha = alpha[0] if len(set(alpha)) == 1 else alpha
        measurement, normalize = (
            str(measurement),
            str(normalize) if isinstance(normalize, str) else bool(normalize),
        )
        if isinstance(normalize, str):
            check_choice("normalize", normalize, ("auto", *NORMALIZATIONS))
        check_choice("init", init, INITS)
        check_memory(n_neurons, n_inputs, n_frames=0)

        first_alpha = 0.1 if learn_alpha else alpha
        super().__init__(
            n_neurons,
            n_inputs,
            alpha=first_alpha,
            dynamics=dynamics,
            bias=bias,
            stride=1 if isinstance(stride, str) else stride,
            dt=dt,
        )
        self.save_hyperparameters(ignore=["constraints"])
        # Under LightningCLI, Lightning 2.5.0 leaves out arguments that are linked from the data.
        self.hparams.update(n_neurons=n_neurons, n_inputs=n_inputs)
        self.automatic_optimization = False
        settings = Settings(
            loss=loss,
            l2=l2,
            init=init,
            self_connections=self_connections,
            constraints=as_constraints(constraints),
            learn_alpha=learn_alpha,
            outlier_threshold=outlier_threshold,
            algorithm=algorithm,
            rho=rho,
            tol=tol,
            lr=lr,
            teacher_forcing=teacher_forcing,
            seed=seed,
            measurement=measurement,
            learn_units=normalize not in (False, "none", "inputs"),
            learn_stride=stride == "auto",
            indicator_decay=None if isinstance(indicator_decay, str) else indicator_decay,
            horizon=horizon,
        )
        self.solver = solver_for(solver, measurement, reproduce)(self, settings)
        self._calibrated = self._has_units = False
        self.errors = torch.nn.ModuleDict({stage: ForecastError() for stage in ("val", "test")})
        self._saved_optimizer: dict[str, Any] | None = None
        self._chunks_this_epoch = 0
        self._fingerprint: list[float] | None = None
        self._optimizer: torch.optim.Optimizer | None = None
        self._goes_on = self._hands_back = False
        self.logged_iterations: list[dict[str, float]] = []
        """What the solver logged in each iteration of the latest run."""

    @property
    def last_iteration(self) -> dict[str, float]:
        return self.logged_iterations[-1] if self.logged_iterations else {}

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any module, except that it stays on the CPU in place of a device without float64, such as MPS."""
        device = kwargs.get("device", args[0] if args and isinstance(args[0], str | torch.device) else None)
        if device is not None and lacks_float64(torch.device(device)):
            message = (
                f"{device} has no float64, which CORNN needs, so it stays on the CPU. to_torch() runs anywhere."
            )
            warn(message)
            return super().to("cpu")
        return super().to(*args, **kwargs)

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        # To the module's device, and not the Trainer's. Overriding the public hook would warn with any DataModule.
        return super()._apply_batch_transfer_handler(batch, self.device, dataloader_idx)

    @property
    def converged(self) -> bool | None:
        """Whether the solver met its convergence test; ``None`` for a solver without one."""
        if self._saved_optimizer is not None and isinstance(self.solver, HapeSolver):
            return bool(self._saved_optimizer["hape"]["status"]["converged"])
        return self.solver.converged

    @property
    def is_constrained(self) -> bool:
        return bool(self.solver.settings.constraints)

    def objective(self) -> tuple[str, float | None, float]:
        self._fitted_optimizer()
        (name, l2), threshold = self.solver.objective(), self.solver.settings.outlier_threshold
        return name, 1.0 if isinstance(threshold, str) else threshold, l2

    def untrained_twin(self) -> "CORNN":
        """A new model with these units, time constants, stride and l2, so that its weights are comparable."""
        arguments = checkpoints.arguments_for(CORNN, dict(self.hparams))
        fixed = {
            "alpha": self.network.alpha,
            "stride": self.stride,
            "normalize": False,
            "init": "auto",
            "dt": self.dt,
        }
        if self.measurement.indicator:
            fixed["indicator_decay"] = -(self.dt or 1) / float(self.measurement.indicator.log())
        if self.hparams["measurement"] == "filtered":
            fixed["l2"] = self.objective()[2]
        twin = CORNN(**(arguments | fixed), constraints=self.solver.settings.constraints)
        if self.recurrent_weight.dtype == torch.float64:
            twin.double()
        twin.measurement.load_state_dict(self.measurement.state_dict())
        twin.neuron_ids, twin._has_units = self.neuron_ids, True
        return twin

    def configure_optimizers(self) -> torch.optim.Optimizer:
        earlier, trainer = self._optimizer, self._trainer
        # A Trainer that has stepped already is being asked to fit on, and so the last run's state is kept.
        self._goes_on = earlier is not None and trainer is not None and trainer.global_step > 0
        state = earlier.state_dict() if earlier is not None and self._goes_on else None
        self._saved_optimizer, self._optimizer = None, self.solver.create_optimizer(self._is_distributed)
        if state is not None:
            self._optimizer.load_state_dict(state)
        return self._optimizer

    @property
    def _is_distributed(self) -> bool:
        return self._trainer is not None and self.trainer.world_size > 1

    def as_chunk(self, batch: Any) -> Chunk:
        """A batch of any accepted form, on this module's device."""
        return as_chunk(batch, self.n_neurons, self.n_inputs).to(self.device)

    def _training_chunk(self, batch: Any, batch_index: int) -> Chunk | None:
        batch = without_padding(batch, self.trainer.train_dataloader, batch_index)
        if batch is None:
            return None
        check_order(batch, chunk := self.as_chunk(batch), self.trainer.train_dataloader)
        return chunk

    def training_chunks(self) -> Iterator[Chunk]:
        """One more pass over the Trainer's training data."""
        for index, batch in enumerate(
            fresh_pass(self.trainer.train_dataloader, self.trainer.num_training_batches)
        ):
            if (chunk := self._training_chunk(batch, index)) is not None:
                yield chunk

    def _checked_pass(self) -> Iterator[Chunk]:
        return map(self._check, self.training_chunks())

    def _check(self, chunk: Chunk) -> Chunk:
        check_finite(chunk)
        if self.measurement.is_identity and not self.measurement.counts:
            check_rates(chunk)
        return chunk

    def _check_trainable(self) -> None:
        if not all(parameter.requires_grad for parameter in self.network.parameters()):
            raise InputError(
                "Some of the network's parameters are frozen, and training would move them. Call "
                "model.unfreeze(); to hold chosen weights at zero, use a Mask."
            )

    def on_train_start(self) -> None:
        self._check_trainable()
        self._chunks_this_epoch, self.logged_iterations, trainer = 0, [], self.trainer
        self.solver.training_trials = functools.cache(self._training_trials)
        before = self._fingerprint
        self._fingerprint = fingerprint(trainer.train_dataloader, self.training_chunks, self._is_distributed)
        resumes = trainer.global_step > 0 and (trainer.ckpt_path is not None or self._goes_on)
        if resumes and before is not None and not is_same_data(before, self._fingerprint):
            message = "The run that is resumed had other training data, so the fit starts anew on these."
            warnings.warn(f"{message} To add data to a fit, use partial_fit.", CORNNWarning, stacklevel=1)
            resumes = False
        if not resumes:
            with own_precision(self.device.type):
                self._prepare_solver()
                self.solver.start(self._checked_pass)
        elif self.solver.is_done:
            trainer.should_stop = True

    @property
    def normalization(self) -> str | None:
        """What ``normalize`` comes to; ``None`` if the data are not even looked at."""
        normalize = self.hparams["normalize"]
        if normalize == "auto":
            return None if self.hparams["measurement"] == "exact" else self.solver.normalization
        return {True: self.solver.normalization, False: "none"}.get(normalize, normalize)

    def _training_trials(self) -> Trials:
        trials = whole_trials(
            self.trainer.train_dataloader,
            self.trainer.num_training_batches,
            self.training_chunks,
            self._is_distributed,
        )
        self.as_chunk(trials.load([]))
        return trials

    def _prepare_solver(self) -> None:
        """Calibrate, and take the solver for the smaller space: that of the neurons, or of the frames."""
        before, trials, width = self.solver, self.solver.training_trials, self.n_neurons + self.n_inputs
        self.solver = before.narrow if isinstance(before, WideSolver) else before
        self.solver.training_trials = trials
        n_frames = None
        if isinstance(self.solver, HapeSolver) and self.solver.can_be_wide and is_wide(width, 0):
            n_frames = trials().n_frames
        check_memory(self.n_neurons, self.n_inputs, self.recurrent_weight.element_size(), n_frames)
        self._calibrate()
        if isinstance(self.solver, HapeSolver) and n_frames and is_wide(width, n_frames):
            del self.solver.training_trials
            self.solver = WideSolver(self.solver)
            self.solver.training_trials = trials
        if self.solver is not before:
            self._optimizer = None
            self.trainer.optimizers = [self.configure_optimizers()]

    def _calibrate(self) -> None:
        """The first run sets the units, and what else comes before the weights. Later runs keep them."""
        if self._calibrated or self.normalization is None:
            return
        trials = self.solver.training_trials()
        if trials.recording is not None and self.dt is None:
            self.dt = trials.recording.dt
        if not self._has_units:
            survey = survey_of(trials, rates_only=self.normalization in ("none", "inputs"))
            self.measurement.normalize(survey, self.normalization)
        self.solver.calibrate(trials)
        self._calibrated = True

    def training_step(self, batch: Any, batch_idx: int) -> None:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        with own_precision(self.device.type):
            if batch_idx == 0:
                self.solver.begin_epoch()
                self._chunks_this_epoch = 0
            # A run resumed in mid-epoch has missed some chunks, and makes the whole pass at the epoch's end.
            in_order = self._chunks_this_epoch == batch_idx
            if in_order:
                self._chunks_this_epoch += 1
                if (chunk := self._training_chunk(batch, batch_idx)) is not None:
                    self.solver.train_chunk(chunk, optimizer.step)
            if not (self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches):
                return
            if not in_order:
                self.solver.begin_epoch()
                for chunk in self.training_chunks():
                    self.solver.train_chunk(chunk, optimizer.step)
            self.logged_iterations.append(self.solver.end_epoch(self.training_chunks, optimizer.step))
        # The values are the same on every rank; sync_dist only spares the user Lightning's reminder.
        self.log_dict(self.last_iteration, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        if self.solver.is_done:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        with own_precision(self.device.type):
            self.solver.finish()
            self.solver.complete()
        del self.solver.training_trials
        if self.solver.converged is False and self.solver.settings.tol != 0:
            warnings.warn(
                f"The solver had not converged after {self.trainer.current_epoch} iterations, so the weights "
                "may be short of their optimum. Raise max_epochs (max_iter in fit), or loosen tol.",
                ConvergenceWarning,
                stacklevel=1,  # the caller is Lightning, whose own warnings fit holds back
            )

    def _evaluate(self, batch: Any, stage: str, loader_index: int) -> None:
        chunk, name = self.as_chunk(batch), f"{stage}{loader_index or ''}"
        if self._trainer is not None:
            loaders = self.trainer.val_dataloaders if stage == "val" else self.trainer.test_dataloaders
            for loader in each_loader(loaders)[loader_index:][:1]:
                check_order(batch, chunk, loader)
        if name not in self.errors:
            self.errors[name] = ForecastError().to(self.device)
        rows, metric = chunk.origins(self.stride), self.errors[name]
        assert isinstance(metric, ForecastError)
        with own_precision(self.device.type):
            error = self.forecast_rows(chunk, rows, self.stride) - chunk.activity[shift(rows, self.stride)]
        metric((error / self.measurement.scale)[:, self.measurement.active])
        self.log(f"{stage}_loss", metric, batch_size=1, prog_bar=True, metric_attribute=f"errors.{name}")

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``val_loss``: the mean squared error, one stride ahead, of the weights that a checkpoint saves."""
        self._evaluate(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs ``test_loss``, as :meth:`validation_step` does."""
        self._evaluate(batch, "test", dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The next frame after each one that has a successor, in the user's units."""
        chunk = self.as_chunk(batch)
        with own_precision(self.device.type):
            return self.forecast_rows(chunk, chunk.origins(), 1)

    def partial_fit(self, activity: Any, inputs: Any = None, *, forgetting: float = 1.0) -> "CORNN":
        """Update a fitted model with new trials, at a cost that does not grow with the history.

        Normalisation and alpha stay as they are. If the trial is refused, the model is unchanged.

        Args:
            activity: What ``fit`` takes.
            inputs: Needed if the model has inputs.
            forgetting: The weight that all earlier data keep, in (0, 1]. Below 1, the model follows drift.
        """
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting must be in (0, 1], where 1 forgets nothing; got {forgetting}.")
        self._check_trainable()
        self._fitted_optimizer()
        trials = Trials.build(activity, inputs, least_frames=self.stride + 1)
        for chunk in trials.chunks():
            self._check(self.as_chunk(chunk))
        with torch.no_grad(), own_precision(self.device.type):
            self.solver.update(trials, forgetting)
        return self

    def release_memory(self) -> None:
        """Let go of what only a run in progress needs, which takes several times the space of the weights."""
        self._optimizer = None
        if isinstance(self.solver, HapeSolver):
            self.solver.optimizer.release_memory()

    def _fitted_optimizer(self) -> HAPE | None:
        """HAPE with its Gram matrix, brought to the module's present device and dtype."""
        if not isinstance(self.solver, HapeSolver):
            return None
        optimizer, weight = self.solver.optimizer, self.recurrent_weight
        if optimizer.initialized and (optimizer.hessian.dtype, optimizer.hessian.covariance.device) != (
            weight.dtype,
            weight.device,
        ):
            self._saved_optimizer = optimizer.state_dict()
        if self._saved_optimizer is not None:
            optimizer = self.solver.create_optimizer(distributed=False)
            optimizer.load_state_dict(self._saved_optimizer)
            self._saved_optimizer = None
        return optimizer if optimizer.initialized else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cornn"] = checkpoints.section(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.restore(self, checkpoint)

    def _beside_tensors(self) -> dict[str, Any]:
        optimizer = self._fitted_optimizer()
        return {"optimizer_states": [optimizer.state_dict(resumable=False)] if optimizer else []}

    def teardown(self, stage: str) -> None:
        # Of a spawned or forked run, Lightning brings back only the state_dict, so the rest travels inside it.
        launcher = self._trainer and self.trainer.strategy.launcher
        self._hands_back = stage == "fit" and hasattr(launcher, "update_main_process_results")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back:
            run = self._beside_tensors() | {"cornn": checkpoints.section(self), "history": self.logged_iterations}
            destination[prefix + _RUN] = run

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (run := state_dict.pop(prefix + _RUN, None)) is not None:
            checkpoints.restore(self, run | {"state_dict": state_dict})
            self.logged_iterations = run["history"]
            self._fitted_optimizer()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with all that :meth:`partial_fit` needs, for :func:`load`."""
        checkpoint = self._beside_tensors() | {
            "pytorch-lightning_version": L.__version__,
            "hyper_parameters": {name: value for name, value in self.hparams.items() if name[0] != "_"},
            "state_dict": self.state_dict(),
        }
        self.on_save_checkpoint(checkpoint)
        file.write_checkpoint(checkpoint, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], constraints: Any = None) -> "CORNN":
        """Open a file from :meth:`save` or from a Trainer, on the CPU. No code in the file is run.

        Args:
            path: The file.
            constraints: All the model's constraints again, if one is your own and you want to train further.
        """
        return checkpoints.open_model(cls, path, constraints)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Lightning's own. An argument that is given replaces the stored one, or is refused if it cannot."""
        model = super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
        checkpoints.override(model, kwargs)
        return model


load = CORNN.load


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, str) and value == "auto":
        if name not in ("l2", "outlier_threshold"):
            raise InputError(f"{name} must be a number or None; got 'auto'.")
        return "auto"
    if name == "outlier_threshold" and value == float("inf"):
        return None
    return None if value is None else non_negative(name, value)
