"""A score test for a calcium indicator that the fit lacks."""

import torch

from cornn_lightning.solvers.latent.problem import Problem

_SAMPLED_COLUMNS = 1500
_NEARLY_LINEAR = 0.7
_SURE = 3.5  # standard errors


def indicator_mark(problem: Problem) -> float | None:
    """Its size, which is 0 within its error; ``None`` where tanh bends too little to tell.

    Behind one with the time constant ``tau``, the traces follow the network but for ``tau^2 f''(z) z'^2 / 2`` in
    their drive.
    """
    table, at, steps = problem.table, problem.at, problem.snapshot.steps
    if at.kind.is_linear_in_weights or problem.snapshot.linearity > _NEARLY_LINEAR:
        return None
    inner = (table.steps * table.steps.roll(1, 1))[0].nonzero().flatten()
    some = inner[:: max(len(inner) // _SAMPLED_COLUMNS, 1)]
    currents, activation, _, error = (part[:, some] for part in steps)
    slope, change = 1 - activation.square(), (steps.currents[:, some + 1] - steps.currents[:, some - 1]) / 2
    # The other terms stand for what noise in the currents adds, and for what the fit has yet to take up.
    bend = activation * slope
    x = torch.stack([-bend * change.square(), bend, slope * currents, activation, at.states[:, some]], dim=1)
    gram, moment = (table.ranks.total(x @ other).double() for other in (x.mT, error[..., None]))
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-6)  # in a saturated neuron, the terms are one
    own = torch.linalg.solve(gram, moment)[:, 0] / at.sensitivity
    error = 1.86 * (own - own.median()).abs().median() / len(own) ** 0.5  # of the neurons' median
    return float(own.median() * (own.median().abs() > _SURE * error))
