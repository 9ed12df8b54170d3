"""HAPE's state as tensors and plain values, from which a run continues exactly."""

import copy
from typing import Any

from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.noise import Noise
from cornn_lightning.optim.status import Status


def pack(optimizer: Any, resumable: bool) -> dict[str, Any]:
    """What torch's own state lacks. Unless it must be ``resumable``, past steps are left out."""
    rule, hessian = copy.copy(optimizer.rule), optimizer.hessian if optimizer.initialized else None
    if not resumable:
        rule.forget(same_hessian=False)
    return {
        "status": vars(optimizer.status).copy(),
        "covariance": hessian and hessian.covariance,
        "ridge": hessian and hessian.ridge,
        "noise": optimizer.noise and list(optimizer.noise),
        "in_force": dict(optimizer._in_force),
        "is_given": {"l2": not optimizer._learns_l2, "tol": optimizer._has_own_tol},
        "rule": {"name": type(rule).__name__, **rule.state_dict()},
    }


def check(optimizer: Any, state: dict[str, Any] | None) -> None:
    """Refuse the state of another kind of optimizer, or of another layer."""
    if state is None or state["rule"]["name"] != type(optimizer.rule).__name__:
        raise InputError("This state is not from a HAPE with the same algorithm and constraints.")
    covariance, width = state["covariance"], optimizer.layer.width
    if covariance is not None and len(covariance) != width:
        raise InputError(f"This state is for {len(covariance)} regressors; the layer has {width}.")


def unpack(optimizer: Any, state: dict[str, Any]) -> None:
    """Continue from :func:`pack`."""
    weight, covariance = optimizer.layer.weight, state["covariance"]
    optimizer.status = Status(**state["status"])
    in_force, is_given = state.get("in_force", optimizer.param_groups[0]), state.get("is_given", {})
    optimizer._in_force = {name: in_force[name] for name in optimizer._in_force}
    optimizer._learns_l2 &= not is_given.get("l2", False)
    optimizer._has_own_tol |= is_given.get("tol", False)
    optimizer.rule.load_state_dict(move_tensors(state["rule"], weight))
    optimizer.set_hessian(None if covariance is None else covariance.to(weight.device), state["ridge"])
    if state["noise"] and isinstance(optimizer.criterion, AdaptiveLoss):
        optimizer.criterion.noise = Noise(*state["noise"])


def move_tensors(state: Any, like: Tensor) -> Any:
    """Nested state with each tensor on the device, and of the dtype, of ``like``."""
    if isinstance(state, Tensor):
        return state.to(like.device, like.dtype)
    if isinstance(state, dict):
        return {name: move_tensors(value, like) for name, value in state.items()}
    if isinstance(state, list | tuple):
        return type(state)(move_tensors(value, like) for value in state)
    return state
