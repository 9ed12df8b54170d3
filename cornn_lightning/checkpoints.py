"""What a checkpoint holds of :class:`CORNN` beside its tensors, and how a module is built again from one."""

import inspect
import os
from typing import TYPE_CHECKING, Any

import torch

from cornn_lightning.errors import InputError, warn
from cornn_lightning.model import file
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.optim.constraints import from_records, to_records
from cornn_lightning.solvers import HapeSolver, solver_for
from cornn_lightning.solvers.wide import WideSolver

if TYPE_CHECKING:
    from cornn_lightning.module import CORNN

_DESCRIPTIONS = ("dt", "neuron_ids", "regions", "metrics", "unset_time_constants")
_BUILT_IN = ("measurement", "indicator_decay", "stride")


def section(model: "CORNN") -> dict[str, Any]:
    """The checkpoint's ``"cornn"`` entry."""
    return {
        "format_version": file.FORMAT_VERSION,
        "constraints": to_records(model.solver.settings.constraints),
        "solver": model.solver.state_dict(),
        "measurement": model.hparams["measurement"],
        "calibrated": model._calibrated,
        "stride": model.stride,
        "data": model._fingerprint,
        **{name: getattr(model, name) for name in _DESCRIPTIONS},
    }


def restore(model: "CORNN", checkpoint: dict[str, Any]) -> None:
    """Take up everything but the tensors of the ``state_dict``, which come next."""
    own, tensors = file.own_section(checkpoint), checkpoint["state_dict"]
    for name in _DESCRIPTIONS:
        setattr(model, name, own[name])
    model._calibrated, model._fingerprint = own["calibrated"], own.get("data")
    model.stride = own.get("stride", model.stride)
    if own["measurement"] != model.hparams["measurement"]:
        # The arguments in a file of version 1 do not name it.
        model.hparams["measurement"] = own["measurement"]
        model.solver = solver_for(model.hparams["solver"], own["measurement"])(model, model.solver.settings)
    if own["solver"].get("wide") and isinstance(model.solver, HapeSolver):
        model.solver = WideSolver(model.solver)
    settings = model.solver.settings
    settings.constraints = settings.constraints or from_records(own["constraints"])
    model.solver.load_state_dict(own["solver"])
    states = checkpoint.get("optimizer_states")
    model._saved_optimizer = states[0] if states and "hape" in states[0] else None
    if tensors["network.linear.weight"].dtype == torch.float64:
        model.double()


def override(model: "CORNN", given: dict[str, Any]) -> None:
    """Put in force the arguments of ``load_from_checkpoint`` that the stored state has just replaced."""
    indicator, decay = float(model.measurement.indicator), given.get("indicator_decay")
    stored = {"measurement": model.hparams["measurement"], "stride": model.stride, "indicator_decay": decay}
    if isinstance(decay, int | float) and abs(torch.tensor(-(model.dt or 1) / decay).exp() - indicator) > 1e-6:
        stored["indicator_decay"] = None
    for name in _BUILT_IN:
        if given.get(name, "auto") not in ("auto", stored[name]):
            raise InputError(
                f"The stored weights were fitted with another {name}, and mean nothing with {given[name]!r}. "
                "Leave it out, or fit a new model."
            )
    if "dt" in given:
        model.dt = model.hparams["dt"]
    if not isinstance(alpha := given.get("alpha", "auto"), str):
        model.network.alpha.copy_(as_alpha(alpha, model.n_neurons))
    if model._saved_optimizer is not None:
        group = model._saved_optimizer["param_groups"][0]
        group |= {
            name: float(given[name]) for name in ("l2", "tol", "lr") if given.get(name) not in (None, "auto")
        }


def arguments_for(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of the stored arguments that this class takes. A subclass may have added others."""
    taken = inspect.signature(kind).parameters
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values())
    return {name: value for name, value in arguments.items() if name[0] != "_" and (takes_any or name in taken)}


def open_model(kind: type["CORNN"], path: str | os.PathLike[str], constraints: Any) -> "CORNN":
    """See ``CORNN.load``."""
    checkpoint = file.read_checkpoint(path)
    stored, tensors = checkpoint["hyper_parameters"], checkpoint["state_dict"]
    n_neurons, width = tensors["network.linear.weight"].shape
    arguments = arguments_for(kind, {"n_neurons": n_neurons, "n_inputs": width - n_neurons} | dict(stored))
    model = kind(**arguments | ({} if constraints is None else {"constraints": constraints}))
    model.on_load_checkpoint(checkpoint)
    missing, unexpected = model.load_state_dict(tensors, strict=False)
    remedy = "Open it with the load_from_checkpoint of the class that wrote it"
    if missing or unexpected:
        raise InputError(f"{path} does not match {kind.__name__} in {', '.join(missing + unexpected)}. {remedy}.")
    if others := [name for name in stored if name[0] != "_" and name not in arguments]:
        warn(
            f"{path} is from a subclass, and was opened as {kind.__name__}, without {', '.join(others)}. {remedy} "
            "to keep them."
        )
    return model
