"""The Trainer's training hooks: an epoch is one iteration of the solver."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.core.optimizer import LightningOptimizer

from cornn_lightning.analysis.conditions import fit_conditions
from cornn_lightning.data import batches
from cornn_lightning.data.checks import check_memory, is_wide
from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.profile import profile_of
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import ConvergenceWarning, CORNNWarning, InputError
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model.conditions import Conditions
from cornn_lightning.model.dynamical_model import NEEDS_JOINT_MODEL
from cornn_lightning.module.base import SolverModule
from cornn_lightning.module.hosting import align_loggers, averaging_callbacks, end_with_trainer, without_scaler
from cornn_lightning.optim import HAPE
from cornn_lightning.optim.precision import limit_threads, own_precision
from cornn_lightning.solvers import Solver
from cornn_lightning.solvers.wide import widened


class Training(SolverModule):
    """Starts or resumes a run, feeds the solver its chunks, and stops when the solver is done.

    The solver's optimizer may stand beside others, of a subclass or of a module that this one is a part of. The
    fit is then the same, and the run goes on for their sake.
    """

    _has_units = _continues = _has_started = _is_running = False
    _chunks_this_epoch = 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._has_started = False
        earlier, trainer = self._optimizer, self.attached_trainer
        # A Trainer that has stepped already is being asked to fit on, and so the last run's state is kept.
        self._continues = earlier is not None and trainer is not None and trainer.global_step > 0
        state = earlier.state_dict() if earlier is not None and self._continues else None
        self.solver.saved_optimizer = None
        self._optimizer = self.solver.create_optimizer(self._is_distributed)
        if state is not None:
            self._optimizer.load_state_dict(state)
        return self._optimizer

    @property
    def _is_distributed(self) -> bool:
        return self.attached_trainer is not None and self.trainer.world_size > 1

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """The solver's own precision and threads, whatever the Trainer's are."""
        n_frames = max(self._fingerprint[:2]) if self._fingerprint else 0  # as the trials or the loader count them
        with explaining_memory(), own_precision(self.device.type), without_scaler(self.trainer):
            limit_threads(self.n_neurons, n_frames)
            yield

    def _training_chunk(self, batch: Any, batch_index: int) -> Chunk | None:
        batch = batches.without_padding(batch, self.trainer.train_dataloader, batch_index)
        if batch is None:
            return None
        batches.check_order(batch, chunk := self.as_chunk(batch), self.trainer.train_dataloader)
        if chunk.stimulation is not None and not self.solver.takes_stimulation:
            raise InputError(NEEDS_JOINT_MODEL)
        return chunk

    def training_chunks(self) -> Iterator[Chunk]:
        """One more pass over the Trainer's training data."""
        loader, limit = self.trainer.train_dataloader, self.trainer.num_training_batches
        for index, batch in enumerate(batches.fresh_pass(loader, limit)):
            if (chunk := self._training_chunk(batch, index)) is not None:
                yield chunk

    def on_train_start(self) -> None:
        self._has_started = False
        if self._optimizer_index is not None:  # else a subclass trains the network in a way of its own
            self._start()

    @torch.compiler.disable
    def _start(self) -> None:
        self._check_trainable()
        self._chunks_this_epoch, self.logged_iterations, trainer = 0, [], self.trainer
        self.solver.training_trials = functools.cache(self._training_trials)
        limits = (limit for limit in (trainer.max_epochs or -1, trainer.max_steps) if limit > 0)
        self.solver.unwrapped().max_iterations = min(limits, default=Solver.max_iterations)
        before, loader = self._fingerprint, trainer.train_dataloader
        with own_precision(self.device.type):
            self._fingerprint = batches.fingerprint(loader, self.training_chunks, self._is_distributed)
        # The checkpoint of a module that this one is a part of lacks the solver's state.
        is_restored = trainer.ckpt_path is not None and self._root_module is self
        resumes = trainer.global_step > 0 and (is_restored or self._continues)
        if resumes and before is not None and not batches.is_same_data(before, self._fingerprint):
            message = "The run that is resumed had other training data, so the fit starts anew on these."
            warnings.warn(f"{message} To add data to a fit, use partial_fit.", CORNNWarning, stacklevel=1)
            resumes = False
        self._is_running = True
        if not resumes:
            self._resume_state = None
            with self._solving():
                self._prepare_solver()
                self.solver.start(lambda: map(self._check, self.training_chunks()))
        elif self.solver.is_done and self._is_alone:
            trainer.should_stop = True
        self._has_started = True

    @property
    def _is_alone(self) -> bool:
        """Whether the run has no other optimizer, and so ends when the solver is done."""
        return len(self.trainer.optimizers) == 1

    @property
    def normalization(self) -> str | None:
        """What ``normalize`` comes to; ``None`` if the data are not even looked at."""
        normalize = self._arguments["normalize"]
        if normalize == "auto":
            is_exact = self._arguments["measurement"] == "exact" and self.rank is None
            return None if is_exact else self.solver.unwrapped().normalization
        return {True: self.solver.unwrapped().normalization, False: "none"}.get(normalize, normalize)

    def _training_trials(self) -> Trials:
        loader, limit = self.trainer.train_dataloader, self.trainer.num_training_batches
        trials = batches.whole_trials(loader, limit, self.training_chunks, self._is_distributed)
        self.as_chunk(trials.load([]))
        return trials.on(self.device)

    def _prepare_solver(self) -> None:
        """Calibrate, and take the solver for the smaller space: that of the neurons, or of the frames."""
        before, trials, width = self.solver, self.solver.training_trials, self.n_neurons + self.n_inputs
        self.solver = before.unwrapped()
        n_frames = trials().n_frames if self.solver.can_be_wide and is_wide(width, 0) else None
        if self.rank is None:
            check_memory(self.n_neurons, self.n_inputs, self.network.dtype.itemsize, n_frames, self.device)
        self._calibrate(trials)
        if n_frames and is_wide(width, n_frames):
            self.solver = widened(self.solver)
        if self.solver is not before:
            del before.training_trials
            self.solver.training_trials = trials
            replaced, self._optimizer = self._optimizer, self.solver.create_optimizer(self._is_distributed)
            optimizers = self.trainer.optimizers
            self.trainer.optimizers = [self._optimizer if each is replaced else each for each in optimizers]

    def _calibrate(self, training_trials: Callable[[], Trials]) -> None:
        """The first run sets the units, and what else comes before the weights. Later runs keep them."""
        if self._calibrated or self.normalization is None:
            return
        trials = training_trials()
        if trials.recording is not None and self.dt is None:
            self.dt = trials.recording.dt
        if trials.recording is not None and not self._has_units:
            self.neuron_ids, self.sessions = list(trials.recording.neuron_ids), trials.recording.sessions
            self.regions = trials.recording.regions
        # At low rank the units are fitted with the weights, so those of a loaded state_dict stay.
        if not (self._has_units or (self.rank is not None and self.measurement.noise.any())):
            survey = survey_of(trials, rates_only=self.normalization in ("none", "inputs"))
            self.measurement.normalize(survey, self.normalization)
        self.profile = trials.remember("profile", lambda: profile_of(trials))
        self.is_nonnegative.fill_(
            self.normalization not in ("none", "inputs") and bool(self.profile["lowest"].min() >= 0)
        )
        self.solver.calibrate(trials)
        self._calibrated = True

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Give the solver this chunk, and step it after the last. Other optimizers are the caller's to step."""
        if self._optimizer_index is None or self._root_module.automatic_optimization:
            raise InputError(
                "CORNN.training_step steps the optimizer from CORNN.configure_optimizers by itself. Return that "
                "one among yours, and set automatic_optimization = False."
            )
        if not self._has_started:  # Lightning calls no hook of a part
            self._start()
            end_with_trainer(self)
        if self._is_alone or not self.solver.is_done:
            self._iterate(batch, batch_idx)
        align_loggers(self.trainer)

    @torch.compiler.disable
    def _iterate(self, batch: Any, batch_idx: int) -> None:
        if self._resume_state is not None:
            self.solver.load_state_dict(self._resume_state)
        self._is_running, self._resume_state = True, None
        with self._solving():
            if batch_idx == 0:
                self._begin_epoch()
                self._chunks_this_epoch = 0
            # A run resumed in mid-epoch has missed some chunks, and makes the whole pass at the epoch's end.
            in_order = self._chunks_this_epoch == batch_idx
            if in_order:
                self._chunks_this_epoch += 1
                if (chunk := self._training_chunk(batch, batch_idx)) is not None:
                    self.solver.train_chunk(chunk, self._step)
            if not (self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches):
                return
            if not in_order:
                self._begin_epoch()
                for chunk in self.training_chunks():
                    self.solver.train_chunk(chunk, self._step)
            self.logged_iterations.append(self.solver.end_epoch(self.training_chunks, self._step))
            self._chunks_this_epoch = 0
        if not self.solver.is_trial:  # nothing reads those, and for a small network they cost as much as the step
            # The values are the same on every rank; sync_dist only spares the user Lightning's reminder.
            logged = self.last_iteration
            self._root_module.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        self.trainer.should_stop |= self.solver.is_done and self._is_alone
        is_last = self.current_epoch + 1 == self.trainer.max_epochs or self.global_step == self.trainer.max_steps
        is_over = is_last or self._is_stopping or (self.solver.is_done and not self._is_alone)
        # An average replaces the weights when training ends, and needs buffers of one shape until then.
        if is_over and not averaging_callbacks(self.trainer):
            self._finish()

    def _step(self) -> None:
        """Through Lightning's wrapper, which calls the hooks and counts ``global_step``."""
        wrappers = self.optimizers()
        for wrapper in wrappers if isinstance(wrappers, list) else [wrappers]:
            if isinstance(wrapper, LightningOptimizer) and wrapper.optimizer is self._optimizer:
                wrapper.step()

    def _begin_epoch(self) -> None:
        self._refuse_edits("a run")
        self.solver.begin_epoch()
        if isinstance(self._optimizer, HAPE):
            # Lightning clears .grad before each validation, which may come between any two batches.
            self._optimizer.begin_private_pass()

    @property
    def _is_stopping(self) -> bool:
        """Whether the Trainer has been asked to stop, and may."""
        whole_epochs = self.current_epoch + (not self._chunks_this_epoch)
        min_epochs, min_steps = self.trainer.min_epochs or 0, self.trainer.min_steps or 0
        return self.trainer.should_stop and whole_epochs >= min_epochs and self.global_step >= min_steps

    def _finish(self) -> None:
        """Fit what depends on the final weights, once, and before the last validation and checkpoint."""
        if self._is_running:
            self._is_running = False
            self._resume_state = None if self.solver.is_done else self.solver.state_dict()
            with self._solving():
                self.solver.finish()
                self.solver.complete()
                self.conditions, self.condition_means = [], Conditions().to(self.alpha)
                if getattr(self.trainer.train_dataloader, "labels", None) and not self.solver.is_trial:
                    fit_conditions(self, self.solver.training_trials())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        is_ending = self._is_running and self.attached_trainer and self._is_stopping
        if is_ending and not averaging_callbacks(self.trainer):  # stopped by a callback, such as EarlyStopping
            self._finish()
            checkpoint["state_dict"] = self.state_dict()
        super().on_save_checkpoint(checkpoint)

    def on_train_end(self) -> None:
        if not self._has_started:
            return
        self._finish()
        align_loggers(self.trainer)
        super().on_train_end()
        self._has_started = False
        del self.solver.training_trials
        if self.solver.converged is False and self.solver.settings.tol != 0:
            iterations = int(self.last_iteration.get("solver/iterations", self.trainer.current_epoch))
            remedy = (
                "No step lowered its objective any further, so other weights would fit as well."
                if self.solver.is_done
                else "Raise max_epochs (max_iter in fit), or loosen tol."
            )
            warnings.warn(
                f"The solver had not converged after {iterations} iterations, so the weights "
                f"may be short of their optimum. {remedy}",
                ConvergenceWarning,
                stacklevel=1,  # the caller is Lightning, whose own warnings fit holds back
            )
