"""What frames say of the weights and of alpha, in a size that does not depend on their number."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.exchange import history_of
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.start import leak_over
from cornn_lightning.solvers.latent.unknowns import LIGHT, SPEED

_LEAK_RIDGE = 1e-3  # of the regressors' mean square
_STEEPEST = 5  # log(dt / tau) by log(alpha), which has no bound as alpha nears 1


def balancing(ridge: Tensor | float, weights: Tensor) -> Tensor:
    """The frames' gradient by weights that are at their optimum: it cancels that of the ridge."""
    return pad(-ridge * weights[:, :-1], (0, 1))


def summary_of(problem: Problem) -> dict[str, Any]:
    """The arguments of a :class:`History`, from a linearized problem in the model's units, at its optimum."""
    at, table, earlier = problem.at, problem.table, problem.objective.history
    problem.prepare()
    found, slope = history_of(problem), balancing(problem.levels.ridge, at.weights)
    leak, left = _leak_of(problem)
    gains = torch.zeros_like(left)
    if earlier is not None:
        share, gains = earlier.curvature_at(at) / found["curvature"], earlier.gains
        leak += share * (earlier.leak - leak)
        left = left.lerp(earlier.alpha_curvature / earlier.curvature, share)
    speed = at.constants[:, SPEED, None]
    by_log_alpha = (at.alpha / at.alpha_slope).clamp(max=_STEEPEST)
    pooling = problem.levels.constant_precision[SPEED] * (speed - speed.mean()) * by_log_alpha
    return found | {
        "weights": at.weights.clone(),
        "alpha": leak_over(at.alpha, 1 / table.bin),
        "gains": gains if table.light is None else at.constants[:, LIGHT, None] / table.light_unit,
        "slope": slope,
        "leak": leak,
        "alpha_curvature": found["curvature"] * left,
        "alpha_slope": -problem.weight_volume - pooling - row_dot(slope, at.weights + leak),
    }


def _leak_of(problem: Problem) -> tuple[Tensor, Tensor]:
    """Regress what a change of alpha does to the steps on what the weights do.

    Returns:
        The coefficients less the weights, and the mean square that is left, in units of the current.
    """
    at, table, snapshot = problem.at, problem.table, problem.snapshot
    slope = at.kind.activation_slope(snapshot.steps.activation) * table.steps
    reach, regressors, gram = snapshot.reach / at.alpha.square(), snapshot.regressors(), snapshot.gram
    rest = (snapshot.steps.goal - at.states - slope * (at.weights @ regressors)) * table.steps
    gram = gram + _LEAK_RIDGE * gram.diagonal().mean() * torch.eye(len(gram)).to(gram)
    leak = torch.linalg.solve(gram, linear(slope * rest, regressors) / (table.n_steps * reach), left=False)
    left = rest - slope * (leak @ regressors)
    return leak, row_dot(left, left) / (table.n_steps * reach)
