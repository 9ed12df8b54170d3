"""A score test for an indicator that the model lacks, which spares a second fit where there is none.

Behind an indicator with the time constant ``tau``, the traces follow the network but for the second-order term
``tau^2 f''(z) z'^2 / 2`` in their drive. Where tanh hardly bends, that cannot be seen and nothing is ruled out.
"""

import torch

from cornn_lightning.solvers.latent.problem import Problem

_SAMPLED_COLUMNS = 1500
_NEGLIGIBLE = 0.07  # the indicator's time constant over the leak's


def rules_out_indicator(problem: Problem) -> bool:
    """Whether the step errors of the last snapshot leave no room for an indicator that would matter."""
    table, at, (currents, activation, _, error) = problem.table, problem.snapshot.at, problem.snapshot.steps
    inner = (table.steps * table.steps.roll(1, 1))[0].nonzero().flatten()
    some = inner[:: max(len(inner) // _SAMPLED_COLUMNS, 1)]
    if at.kind.is_linear_in_weights or len(currents) < 2:
        return False
    change, activation = (currents[:, some + 1] - currents[:, some - 1]) / 2, activation[:, some]
    slope = at.kind.activation_slope(activation)
    # The others stand for what noise in the currents adds, and for what the fit has yet to take up.
    terms = [-activation * slope * change.square(), activation * slope, slope * currents[:, some], activation]
    x = torch.stack([*terms, at.states[:, some]], dim=1)
    gram, moment = table.ranks.total(x @ x.mT), table.ranks.total(x @ error[:, some, None])
    squared = torch.linalg.solve(gram + 1e-6 * torch.eye(5).to(gram), moment)[:, 0] / at.sensitivity
    highest = squared.median() + 2 * squared.std() / len(squared) ** 0.5
    return bool(highest * at.alpha.median() ** 2 < _NEGLIGIBLE**2)
