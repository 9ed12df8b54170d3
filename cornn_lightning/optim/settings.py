"""Checks of HAPE's arguments, and the loss and update rule that they select."""

import math
from typing import Any

from cornn_lightning.errors import InputError
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.constraints import Orthogonal, ZeroDiagonal
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.losses import HuberLoss, LogisticLoss, Loss, SquaredLoss, WeightedLoss
from cornn_lightning.optim.paper_algorithm import PaperAlgorithm
from cornn_lightning.optim.quasi_newton import QuasiNewton
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.optim.update_rule import UpdateRule

LOSSES = ("weighted", "adaptive", "huber", "logistic", "l2")
PAPER_L2 = 1e-5
PAPER_RHO = 100.0


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def non_negative(name: str, value: Any) -> float:
    """``value`` as a plain float, which must be finite and 0 or more."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{name} must be a finite number, 0 or more; got {value!r}.")
    return number


def make_loss(name: str, outlier_threshold: float | None = 1.0) -> Loss:
    """The loss of this name. The threshold applies to ``"weighted"`` and ``"huber"``."""
    check_choice("loss", name, LOSSES)
    if name in ("weighted", "huber"):
        return (WeightedLoss if name == "weighted" else HuberLoss)(outlier_threshold)
    return {"adaptive": AdaptiveLoss(), "logistic": LogisticLoss(), "l2": SquaredLoss()}[name]


def make_rule(
    algorithm: str, layer: Layer, splitting: Splitting, rho: float | None, distributed: bool
) -> UpdateRule:
    """The quickest rule that can enforce the constraints. ``rho`` is per frame."""
    constraints, n_columns = splitting.constraints, splitting.n_columns
    if algorithm == "paper":
        return PaperAlgorithm(splitting, rho or 0.0, layer.n_in)
    if not constraints or [type(item) for item in constraints] == [Orthogonal]:
        return QuasiNewton(0, distributed)
    if all(isinstance(item, ZeroDiagonal) for item in constraints) and n_columns >= min(layer.weight.shape):
        return QuasiNewton(min(layer.weight.shape), distributed)
    return ProximalADMM(splitting, rho)
