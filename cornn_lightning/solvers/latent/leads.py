"""What a trial fit's step errors say of the variants that it is not. These score tests spare most further fits."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.problem import Problem

_SAMPLED_COLUMNS = 1500
_NEARLY_LINEAR = 0.85  # tanh's typical slope
_NEGLIGIBLE = 0.07  # an indicator's time constant over the leak's
_SURE = 3.5  # standard errors


class Leads(NamedTuple):
    """Which variants are worth a trial.

    Attributes:
        is_nearly_linear: Whether tanh hardly bends. The two forms of the dynamics are then the same network.
        may_have_indicator: Behind one with the time constant ``tau``, the traces follow the network but for
            ``tau^2 f''(z) z'^2 / 2`` in their drive. Where tanh hardly bends, that rules nothing out.
        may_saturate: Whether the drive of a nearly linear network lacks a negative cubic term. Counts are too
            noisy for a forecast to confirm that.
    """

    is_nearly_linear: bool = False
    may_have_indicator: bool = True
    may_saturate: bool = False


def leads_of(problem: Problem) -> Leads:
    """From the last snapshot."""
    table, snapshot, at = problem.table, problem.snapshot, problem.snapshot.at
    is_nearly_linear = bool((snapshot.slopes.diagonal() / at.sensitivity[:, 0]).median() > _NEARLY_LINEAR)
    if at.kind.is_linear_in_weights or len(at.weights) < 2:
        return Leads(is_nearly_linear)
    inner = (table.steps * table.steps.roll(1, 1))[0].nonzero().flatten()
    some = inner[:: max(len(inner) // _SAMPLED_COLUMNS, 1)]
    currents, activation, _, error = (part[:, some] for part in snapshot.steps)
    slope, states = at.kind.activation_slope(activation), at.states[:, some]

    def coefficient(term: Tensor, *others: Tensor) -> tuple[float, float]:
        """Of this term in the drive, as the neurons' median and its standard error."""
        x = torch.stack([term, *others, activation, states], dim=1)
        gram, moment = (table.ranks.total(x @ other).double() for other in (x.mT, error[..., None]))
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-6)  # in a saturated neuron, the terms are one
        own = torch.linalg.solve(gram, moment)[:, 0] / at.sensitivity
        return float(own.median()), float(1.86 * (own - own.median()).abs().median() / len(own) ** 0.5)

    # The others stand for what noise in the currents adds, and for what the fit has yet to take up.
    change = (snapshot.steps.currents[:, some + 1] - snapshot.steps.currents[:, some - 1]) / 2
    squared, doubt = coefficient(-activation * slope * change.square(), activation * slope, slope * currents)
    is_ruled_out = (squared + 2 * doubt) * float(at.alpha.median()) ** 2 < _NEGLIGIBLE**2
    cubic, doubt = coefficient(activation**3, torch.ones_like(states))
    may_saturate = is_nearly_linear and cubic < -_SURE * doubt and not table.measurement.counts
    return Leads(is_nearly_linear, is_nearly_linear or not is_ruled_out, may_saturate)
