"""What a checkpoint holds beside the tensors, and how a module is built again from one."""

import inspect
import os
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import lightning as L
import torch
from lightning.pytorch.utilities import move_data_to_device

from cornn_lightning.data.profile import without_samples
from cornn_lightning.data.recording import Session
from cornn_lightning.errors import InputError, UnusedOptionError, warn
from cornn_lightning.model import file
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.module.base import SolverModule
from cornn_lightning.optim.constraints import from_records, to_records
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers import Settings, solver_for
from cornn_lightning.solvers.wide import widened

_DESCRIPTIONS = ("dt", "neuron_ids", "regions", "metrics", "held_out_traces", "unset_time_constants", "conditions")
_RUN = "finished_run"


class Checkpoints(SolverModule):
    """Writes and reads a Trainer's checkpoints and model files, which have one format."""

    _hands_back = False

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cornn"] = self._section() | {"optimizer_index": self._optimizer_index or 0}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resumed = self.attached_trainer and self.trainer.ckpt_path
        if resumed and zipfile.is_zipfile(resumed):  # a plugin may keep checkpoints elsewhere, in any format
            file.check_intact(resumed)
        self._restore(checkpoint)

    def _section(self) -> dict[str, Any]:
        """The checkpoint's ``"cornn"`` entry."""
        return {
            "format_version": file.FORMAT_VERSION,
            "constraints": to_records(self.solver.settings.constraints),
            "solver": self.solver.state_dict(),
            "resume_state": self._resume_state,
            "measurement": self.hparams["measurement"],
            "calibrated": self._calibrated,
            "stride": self.stride,
            "data": self._fingerprint,
            "sessions": [session._asdict() for session in self.sessions],
            "profile": self.profile,
            **{name: getattr(self, name) for name in _DESCRIPTIONS},
        }

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        """Take up everything but the tensors of the ``state_dict``, which come next."""
        own, tensors = file.own_section(checkpoint), checkpoint["state_dict"]
        if (rank := file.sizes_of(tensors).get("rank")) != self.rank:
            raise InputError(
                f"The stored weights have rank {rank or 'full'}, and this model has rank {self.rank or 'full'}. "
                "Give the stored rank, or fit a new model."
            )
        for name in _DESCRIPTIONS:
            setattr(self, name, own[name])
        self.sessions, self.profile = [Session(**each) for each in own.get("sessions", ())], own.get("profile", {})
        self._calibrated, self._fingerprint = own["calibrated"], own.get("data")
        self.stride, self._resume_state = own.get("stride", self.stride), own.get("resume_state")
        if own["measurement"] != self.hparams["measurement"]:
            # The arguments in a file of version 1 do not name it.
            self.hparams["measurement"] = own["measurement"]
            self.solver = solver_for(self.hparams["solver"], own["measurement"])(self, self.solver.settings)
        if own["solver"].get("wide"):
            self.solver = widened(self.solver)
        settings = self.solver.settings
        settings.constraints = settings.constraints or from_records(own["constraints"])
        self.solver.load_state_dict(own["solver"])
        states = checkpoint.get("optimizer_states", [])[own.get("optimizer_index", 0) :]
        self.solver.saved_optimizer = states[0] if states and "hape" in states[0] else None
        if tensors.get("network.linear.weight", tensors.get("network.loadings")).dtype == torch.float64:
            self.double()

    def _beside_tensors(self) -> dict[str, Any]:
        optimizer = self.solver.fitted_optimizer()
        return {"optimizer_states": [optimizer.state_dict(resumable=False)] if optimizer else []}

    def teardown(self, stage: str) -> None:
        # Of a spawned or forked run, Lightning brings back only the state_dict, so the rest travels inside it.
        launcher = self.attached_trainer and self.trainer.strategy.launcher
        self._hands_back = stage == "fit" and hasattr(launcher, "update_main_process_results")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back:
            run = self._beside_tensors() | {"cornn": self._section(), "history": self.logged_iterations}
            destination[prefix + _RUN] = run

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (run := state_dict.pop(prefix + _RUN, None)) is not None:
            self._restore(run | {"state_dict": state_dict})
            self.logged_iterations = run["history"]
            self.solver.fitted_optimizer()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def save(self, path: str | os.PathLike[str], with_recording: bool = False) -> None:
        """Write the model for :func:`load`, with the summaries that :meth:`partial_fit` needs, and no sample.

        Args:
            path: The file.
            with_recording: Also write the frames that the model keeps, and the traces for its report. Updates
                then go on exactly as they would in memory.
        """
        checkpoint = self._beside_tensors() | {
            "pytorch-lightning_version": L.__version__,
            "hyper_parameters": {name: value for name, value in self.hparams.items() if name[0] != "_"},
            "state_dict": {name: part for name, part in self.state_dict().items() if name != _RUN},
        }
        self.on_save_checkpoint(checkpoint)
        checkpoint["cornn"] |= {"resume_state": None, "optimizer_index": 0}
        if not with_recording:
            with own_precision(self.device.type):
                solver = self.solver.state_without_recording()
            profile = without_samples(self.profile)
            checkpoint["cornn"] |= {"solver": solver, "profile": profile, "held_out_traces": None}
        file.write_checkpoint(move_data_to_device(checkpoint, torch.device("cpu")), path)

    @classmethod
    @torch.inference_mode(False)
    @own_precision()
    def load(cls, path: str | os.PathLike[str], constraints: Any = None) -> Self:
        """Open a file from :meth:`save` or from a Trainer, on the CPU. No code in the file is run.

        Args:
            path: The file.
            constraints: All the model's constraints again, if one is your own and you want to train further.
        """
        checkpoint = file.read_checkpoint(path)
        stored, tensors = checkpoint["hyper_parameters"], checkpoint["state_dict"]
        arguments = cls._own_arguments(file.sizes_of(tensors) | dict(stored))
        model = _built(partial(cls, **arguments), {} if constraints is None else {"constraints": constraints})
        model.on_load_checkpoint(checkpoint)
        missing, unexpected = model.load_state_dict(tensors, strict=False)
        remedy = "Open it with the load_from_checkpoint of the class that wrote it"
        if missing or unexpected:
            raise InputError(
                f"{path} does not match {cls.__name__} in {', '.join(missing + unexpected)}. {remedy}."
            )
        if others := [name for name in stored if name[0] != "_" and name not in arguments]:
            warn(
                f"{path} is from a subclass, and was opened as {cls.__name__}, without {', '.join(others)}. "
                f"{remedy} to keep them."
            )
        return model

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Lightning's own. An argument that is given replaces the stored one, or is refused if it cannot."""
        load = super().load_from_checkpoint
        start = checkpoint_path.tell() if hasattr(checkpoint_path, "tell") else None
        if start is not None or os.path.isfile(checkpoint_path):
            file.check_intact(checkpoint_path)

        def build(**given: Any) -> Any:
            if start is not None:
                checkpoint_path.seek(start)
            try:
                return load(checkpoint_path, *args, **given)
            except RuntimeError as error:  # the zip's own index has no checksum, and torch is stricter with it
                if "PytorchStreamReader" not in str(error):
                    raise
                raise file.damaged(checkpoint_path, "its index cannot be read") from error

        model = _built(build, kwargs)
        model._override(kwargs)
        return model

    def _override(self, given: dict[str, Any]) -> None:
        """Put in force the arguments of ``load_from_checkpoint`` that the stored state has just replaced."""
        indicator, decay = float(self.measurement.indicator), given.get("indicator_decay")
        stored = {"measurement": self.hparams["measurement"], "stride": self.stride, "indicator_decay": decay}
        if isinstance(decay, int | float) and abs(torch.tensor(-(self.dt or 1) / decay).exp() - indicator) > 1e-6:
            stored["indicator_decay"] = None
        for name in stored:
            if given.get(name, "auto") not in ("auto", stored[name]):
                raise InputError(
                    f"The stored weights were fitted with another {name}, and mean nothing with {given[name]!r}. "
                    "Leave it out, or fit a new model."
                )
        if "dt" in given:
            self.dt = self.hparams["dt"]
        if not isinstance(alpha := given.get("alpha", "auto"), str):
            self.network.alpha.copy_(as_alpha(alpha, self.n_neurons))
        if self.solver.saved_optimizer is not None:
            group = self.solver.saved_optimizer["param_groups"][0]
            changed = [name for name in ("l2", "tol", "lr") if given.get(name) not in (None, "auto")]
            group |= {name: float(given[name]) for name in changed}

    @classmethod
    def _own_arguments(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those of the stored arguments that this class takes. A subclass may have added others."""
        taken = inspect.signature(cls).parameters
        takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values())
        public = {name: value for name, value in arguments.items() if name[0] != "_"}
        return public if takes_any else {name: value for name, value in public.items() if name in taken}


def _built(build: Callable[..., Any], given: dict[str, Any]) -> Any:
    """``build(**given)``, with the default for any stored option that its solver ignored."""
    try:
        return build(**given)
    except UnusedOptionError as error:
        if error.option in given:
            raise
        return _built(build, given | {error.option: getattr(Settings, error.option)})
