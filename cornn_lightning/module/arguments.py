"""The arguments in force, and what becomes of an edit of ``hparams``."""

import inspect
import reprlib
from collections.abc import Mapping, MutableMapping
from copy import deepcopy
from dataclasses import fields
from typing import Any, NoReturn

import lightning as L
from lightning.pytorch.utilities import AttributeDict

from cornn_lightning.errors import InputError
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.module.checkpoints import Checkpoints
from cornn_lightning.module.hosting import check_averaging
from cornn_lightning.optim import Constraint
from cornn_lightning.solvers import Settings, solver_for

FIRST_ALPHA = 0.1
"""Stands until ``alpha="auto"`` has been estimated."""
_STRUCTURE = {
    "n_neurons",
    "n_inputs",
    "dynamics",
    "bias",
    "stride",
    "dt",
    "measurement",
    "normalize",
    "constraints",
    "rank",
    "gating",
}


class Arguments(Checkpoints):
    """An edit of ``hparams`` comes into force when a run is set up. Until then, files hold what was used."""

    _shadowed: set[str]
    """Names under which ``hparams`` holds an argument of a subclass, and not ours."""
    _revisions: dict[str, Any]
    """What has replaced the arguments that Lightning recorded."""

    @property
    def hparams_initial(self) -> AttributeDict:
        """What Lightning logs."""
        return AttributeDict(super().hparams_initial | deepcopy(self._revisions))

    def _checked_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """As the constructor would record them, or its refusal."""
        raise NotImplementedError

    def _record_arguments(self, given: dict[str, Any], plain: dict[str, Any]) -> None:
        self._arguments, self._revisions = deepcopy(plain), {}
        if self._is_built_as_part():  # Lightning has then taken the other module's arguments for ours
            self.hparams.update(deepcopy(plain))
            self._revisions = deepcopy(plain)
        self._shadowed = {
            name for name in _differing(self.hparams, plain) if self.hparams[name] is not given[name]
        }

    def _is_built_as_part(self) -> bool:
        """Whether it is the constructor of another LightningModule that builds this one."""
        frame = inspect.currentframe()
        while frame is not None and frame.f_locals.get("self") is self:
            frame = frame.f_back
        if frame is None or frame.f_code.co_name != "__init__":
            return False
        return isinstance(frame.f_locals.get("self"), L.LightningModule)

    def _build_solver(self, constraints: list[Constraint]) -> None:
        arguments = self._arguments
        values = arguments | {
            "constraints": constraints,
            "learn_alpha": arguments["alpha"] == "auto",
            "learn_units": arguments["normalize"] not in (False, "none", "inputs"),
            "learn_limits": arguments["normalize"] == "fitted",
            "learn_stride": arguments["stride"] == "auto",
            "indicator_decay": None if arguments["indicator_decay"] == "auto" else arguments["indicator_decay"],
        }
        settings = Settings(**{field.name: values[field.name] for field in fields(Settings)})
        self.solver = solver_for(*(values[name] for name in ("solver", "measurement", "reproduce", "rank")))(
            self, settings
        )
        self.solver.check_options()

    def _edited(self, hparams: Mapping[str, Any]) -> list[str]:
        """The names under which these hold something other than what is in force."""
        names = [name for name in _differing(hparams, self._arguments) if name not in self._shadowed]
        # The constructor records no constraints, though a subclass may.
        return names + ["constraints"] * ("constraints" in hparams and "constraints" not in self.hparams_initial)

    def _show_arguments(self, hparams: MutableMapping[str, Any]) -> None:
        """Write what is in force over any edits."""
        for name in self._edited(hparams):
            if name in self._arguments:
                hparams[name] = deepcopy(self._arguments[name])
            else:
                del hparams[name]

    def _changes(self, hparams: Mapping[str, Any]) -> dict[str, Any]:
        """The edits as plain values, without those that only write the same in another form."""
        edits = {name: hparams[name] for name in self._edited(hparams)}
        if not edits or "constraints" in edits:
            return edits
        wanted = self._checked_arguments(self._arguments | edits)
        return {name: wanted[name] for name in _differing(wanted, self._arguments)}

    def _refuse(self, changes: dict[str, Any], reason: str) -> NoReturn:
        self._show_arguments(self.hparams)
        raise InputError(
            f"hparams was edited to {_listed(changes)}, but {reason}. The edit has been undone. "
            "For other arguments, build a new CORNN."
        )

    def _refuse_edits(self, occasion: str) -> None:
        if changes := self._changes(self.hparams):
            self._refuse(changes, f"{occasion} goes on with the arguments that the fit began with")
        self._show_arguments(self.hparams)

    def _adopt_edits(self) -> None:
        if changes := self._changes(self.hparams):
            if fixed := [name for name in changes if name in _STRUCTURE]:
                self._refuse(changes, f"{fixed[0]} is set when the model is built")
            if self._calibrated:
                self._refuse(changes, "this model has been calibrated with its earlier arguments")
            self._arguments = self._arguments | changes
            if "alpha" in changes:
                alpha = FIRST_ALPHA if changes["alpha"] == "auto" else changes["alpha"]
                self.network.alpha.copy_(as_alpha(alpha, self.n_neurons))
                self.unset_time_constants = []
            # A new solver may put blank ones in their place.
            parts = self.measurement, self.state_estimate, self.own_noise
            self._build_solver(self.solver.settings.constraints)
            self.measurement, self.state_estimate, self.own_noise = parts
            self._optimizer = self._resume_state = None  # so the run starts anew
            self._revisions = self._revisions | changes
        self._show_arguments(self.hparams)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._adopt_edits()
            if self.attached_trainer is not None:
                is_exact, settings = self.rank is None and not self.state_estimate.has_memory, self.solver.settings
                check_averaging(self.trainer, is_exact and not (settings.learn_alpha or settings.learn_limits))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self._show_arguments(checkpoint.get("hyper_parameters", {}))
        checkpoint["cornn"]["measurement"] = self._arguments["measurement"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("hyper_parameters", {})
        is_resuming = self.attached_trainer is not None and self.trainer.training
        if is_resuming and (
            changes := self._changes({name: stored[name] for name in stored.keys() - {"constraints"}})
        ):
            ours = {name: self._arguments[name] for name in changes}
            raise InputError(
                f"This checkpoint is from {_listed(changes)}, so {_listed(ours)} cannot resume it. Give the same "
                "arguments; or, to go on from its weights, load its state_dict into a model with init='current'."
            )
        super().on_load_checkpoint(checkpoint)

    def _restore(self, checkpoint: dict[str, Any]) -> None:
        if "history" in checkpoint:  # of a spawned run, which has adopted them in its own process only
            self._adopt_edits()
        super()._restore(checkpoint)
        self._arguments = self._arguments | {"measurement": self.hparams["measurement"]}


def _differing(found: Mapping[str, Any], plain: dict[str, Any]) -> list[str]:
    return [name for name, value in plain.items() if name in found and not _is_same(found[name], value)]


def _is_same(found: Any, plain: Any) -> bool:
    return type(found) is type(plain) and found == plain


def _listed(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={reprlib.repr(value)}" for name, value in arguments.items())
