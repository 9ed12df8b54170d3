"""What training, validation and checkpoints share: the solver, the device, and updates without a Trainer."""

from typing import Any, Self

import lightning as L
import torch
from lightning.pytorch.utilities import move_data_to_device

from cornn_lightning.analysis import AnalyzableModel
from cornn_lightning.analysis.evidence import warn_if_light_is_missing
from cornn_lightning.data.checks import check_finite, check_rates
from cornn_lightning.data.chunk import Chunk, as_chunk
from cornn_lightning.data.profile import coverage_of
from cornn_lightning.errors import InputError, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model.dynamical_model import NEEDS_JOINT_MODEL
from cornn_lightning.module.admission import admitted, as_session
from cornn_lightning.optim.precision import lacks_float64, limit_threads, own_precision
from cornn_lightning.solvers import Solver


class SolverModule(AnalyzableModel, L.LightningModule):
    """A model with the solver that fits it."""

    solver: Solver
    logged_iterations: list[dict[str, float]]
    """What the solver logged in each iteration of the latest run."""
    _arguments: dict[str, Any]
    """Those of ``CORNN`` that are in force, as plain values, but for the constraints."""
    _calibrated = False
    _fingerprint: list[float] | None = None
    """Of the latest run's training data."""
    _resume_state: dict[str, Any] | None = None
    """The solver's state before it finished a run that had not converged, from which that run can go on."""
    _optimizer: torch.optim.Optimizer | None = None

    @property
    def last_iteration(self) -> dict[str, float]:
        return self.logged_iterations[-1] if self.logged_iterations else {}

    @property
    def attached_trainer(self) -> L.Trainer | None:
        """``trainer``, or ``None`` where that would raise."""
        try:
            return self.trainer if isinstance(self.trainer, L.Trainer) else None
        except RuntimeError:
            return None

    @property
    def _root_module(self) -> L.LightningModule:
        """The one that the Trainer runs, and that alone may log: this one, or one that it is a part of."""
        trainer = self.attached_trainer
        return self if trainer is None or trainer.lightning_module is None else trainer.lightning_module

    @property
    def _optimizer_index(self) -> int | None:
        """Where the solver's optimizer stands among the Trainer's, if it is there."""
        optimizers = [] if self.attached_trainer is None else self.trainer.optimizers
        return optimizers.index(self._optimizer) if self._optimizer in optimizers else None

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As for any module, except that it stays on the CPU in place of a device without float64, such as MPS."""
        device = kwargs.get("device", args[0] if args and isinstance(args[0], str | torch.device) else None)
        if device is not None and lacks_float64(torch.device(device)):
            warn(f"{device} has no float64, which CORNN needs, so it stays on the CPU. to_torch() runs anywhere.")
            return super().to("cpu")
        return super().to(*args, **kwargs)

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        # To the module's device, and not the Trainer's. Overriding the public hook would warn with any DataModule.
        return super()._apply_batch_transfer_handler(batch, self.device, dataloader_idx)

    @property
    def converged(self) -> bool | None:
        """Whether the solver met its convergence test; ``None`` for a solver without one."""
        return self.solver.converged

    @property
    def is_constrained(self) -> bool:
        return bool(self.solver.settings.constraints)

    def objective(self) -> tuple[str, float | None, float]:
        self.solver.fitted_optimizer()
        (name, l2), threshold = self.solver.objective(), self.solver.settings.outlier_threshold
        return name, 1.0 if isinstance(threshold, str) else threshold, l2

    def as_chunk(self, batch: Any) -> Chunk:
        """A batch of any accepted form, on this module's device."""
        return as_chunk(batch, self.n_neurons, self.n_inputs).to(self.device)

    def _check(self, chunk: Chunk) -> Chunk:
        check_finite(chunk)
        if self.measurement.is_identity and not self.measurement.counts:
            check_rates(chunk)
        return chunk

    def _check_trainable(self) -> None:
        if self.rank is not None and self.network.dtype.itemsize < 4:
            raise InputError(
                f"A low-rank network needs float32 or float64 weights; got {self.network.dtype}. Leave out the "
                "Trainer's precision, or give a mixed one."
            )
        if not all(parameter.requires_grad for parameter in self.network.parameters()):
            raise InputError(
                "Some of the network's parameters are frozen, and training would move them. Call "
                "model.unfreeze(); to hold chosen weights at zero, use a Mask."
            )

    def _refuse_edits(self, occasion: str) -> None:
        """Raise if ``hparams`` asks for other arguments than those in force."""
        raise NotImplementedError

    @explaining_memory()
    @own_precision()
    def partial_fit(
        self,
        activity: Any,
        inputs: Any = None,
        *,
        forgetting: float = 1.0,
        stimulation: Any = None,
        new_session: bool = False,
    ) -> Self:
        """Update a fitted model with new trials, at a cost that stays bounded however long the history is.

        Normalisation stays as it is, and so does alpha, unless a joint model that estimated it still has its
        frames. Artefacts are set aside. A trial without information changes nothing, and nor does one that is
        refused, as one in other units is.

        Args:
            activity: What ``fit`` takes.
            inputs: Needed if the model has inputs.
            forgetting: The weight that all earlier data keep, in (0, 1]. Below 1, the model follows drift.
            stimulation: What was delivered, as for ``fit``.
            new_session: The activity is one ``Recording`` or path from another day or animal, in units of its own.
                They are set by each neuron's range, and later recordings with the same ids get them too.
        """
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting must be in (0, 1], where 1 forgets nothing; got {forgetting}.")
        self._check_trainable()
        self._refuse_edits("partial_fit")
        self.solver.fitted_optimizer()
        new, view = as_session(activity) if new_session else None, self.with_parts()
        view.sessions = [] if new_session else self.sessions  # a new one gets no earlier session's units
        given = view.trials_of(activity if new is None else new, inputs, stimulation, least_frames=self.stride + 1)
        limit_threads(self.n_neurons, given.n_frames)
        if given.has_stimulation and not self.solver.takes_stimulation:
            raise InputError(NEEDS_JOINT_MODEL)
        warn_if_light_is_missing(self, given)
        for chunk in given.chunks():
            check_finite(self.as_chunk(chunk))
        trials, sessions = admitted(self, given, new)
        if trials is None:
            return self
        for chunk in trials.chunks():
            self._check(self.as_chunk(chunk))
        with torch.no_grad(), own_precision(self.device.type):
            self.solver.update(trials, forgetting)
        if self.profile:
            self.profile = self.profile | {"coverage": coverage_of(trials, self.profile["coverage"])}
        self.sessions, self._resume_state = sessions, None
        return self

    def leave_device(self) -> None:
        """Move to the CPU with all that the solver keeps, so that a pickle opens where there is no GPU."""
        self.cpu()
        self.solver.load_state_dict(move_data_to_device(self.solver.state_dict(), self.device))
        self.solver.fitted_optimizer()

    def release_memory(self) -> None:
        """Let go of what only a run in progress needs, which takes several times the space of the weights."""
        self._optimizer = self._resume_state = None
        self.solver.release_memory()
