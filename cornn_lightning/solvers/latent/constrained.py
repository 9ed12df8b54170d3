"""The user's constraints, which are stated for all neurons, on the weights of the active ones."""

from typing import Any

from torch import Tensor

from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import Constraint, ZeroDiagonal
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.optim.state import move_tensors
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.latent.exchange import weights_of


class _AmongActive(Constraint):
    def __init__(self, constraint: Constraint, active: Tensor) -> None:
        self.constraint, self.pairs = constraint, active[:, None] & active
        self.hard, self.elementwise, self.convex = constraint.hard, constraint.elementwise, constraint.convex

    def prox(self, weight: Tensor, step: float) -> Tensor:
        whole = weight.new_zeros(self.pairs.shape).masked_scatter_(self.pairs, weight)
        return self.constraint.prox(whole, step)[self.pairs].view(weight.shape)


def constrained_rule(
    model: DynamicalModel, settings: Settings, state: dict[str, Any] | None = None
) -> ProximalADMM:
    """HAPE's ADMM, started at the model's weights or continued from ``state``."""
    active, weights = model.measurement.active, weights_of(model)
    constraints = [item if active.all() else _AmongActive(item, active) for item in settings.constraints]
    rule = ProximalADMM(
        Splitting(constraints + [ZeroDiagonal()] * (not settings.self_connections), len(weights)), None
    )
    if state is None:
        rule.start(weights)
    else:
        rule.load_state_dict(move_tensors(state, weights))
    return rule
