"""Setting the noise and l2 from the data, by MacKay's evidence updates."""

import math
from typing import NamedTuple

import torch

from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.losses import Loss, WeightedLoss
from cornn_lightning.optim.moments import Moments
from cornn_lightning.optim.noise import Noise, ResidualCensus
from cornn_lightning.optim.settings import PAPER_L2
from cornn_lightning.optim.status import Status
from cornn_lightning.optim.update_rule import UpdateRule

MOST_RECALIBRATIONS = 40  # after these the objective stays fixed, so that the run must settle
COSTLY = 500  # regressors; with fewer, the last digit of accuracy comes cheap
_LEAST_STARTING_NOISE = 0.03
_LEAST_FREEDOM = 0.05  # of the frames; with more weights than frames, the residuals say little of the noise


class Estimate(NamedTuple):
    noise: Noise
    l2: float
    mean_weight: float

    def differs_from(self, noise: Noise, l2: float, hessian: SharedHessian) -> bool:
        """Whether the difference is worth a change of the objective."""
        slack = 1.3 if ridge_matters(hessian) else 1.7
        # Of the noise's size, for unsaturated and for saturated targets.
        ratios = (math.sqrt(self.noise.variance / noise.variance), self.noise.conversion / noise.conversion)
        return any(not 1 / 1.3 < ratio < 1.3 for ratio in ratios) or not l2 / slack <= self.l2 <= l2 * slack


def ridge_matters(hessian: SharedHessian) -> bool:
    """Whether l2 settles many directions, so that it is worth getting right."""
    return hessian.constrained_directions() < 0.8 * hessian.n_penalized


def negligible_step(loss: Loss, layer: Layer, hessian: SharedHessian, status: Status) -> float:
    """A change, relative to the weights, that is small beside their statistical error; 0 for a convex loss."""
    if layer.n_in < COSTLY:
        return 0.0
    if isinstance(loss, AdaptiveLoss):
        # Its ridge is the prior's, so what the ridge still sets is the posterior's variance over the prior's.
        error = max(1 - hessian.constrained_directions() / hessian.n_penalized, 0) ** 0.5
        return min(error / 8, max(0.075 * error, 0.025)) * (1 + status.is_continued)
    if type(loss) is not WeightedLoss or math.isinf(loss.threshold):
        return 0.0
    variance = status.mean_squared_residual * hessian.inverse_trace() / status.n_frames
    return min(0.15 * (variance * layer.n_out) ** 0.5 / max(float(layer.weight.norm()), 1e-12), 0.05)


def at_start(moments: Moments, hessian: SharedHessian) -> tuple[float, float]:
    """The noise on the currents at the least-squares start, with all that ``atanh`` amplifies, and its l2."""
    assert moments.cross is not None
    explained = float(hessian.whiten(moments.cross).square_().sum(1, dtype=torch.float64).mean())
    freedom = max(1 - hessian.constrained_directions() / moments.n_frames, _LEAST_FREEDOM)
    noise = max(moments.mean_square - explained, 0.0) / freedom
    # The fitted weights are too noisy to give their own variance, but the size of the currents does.
    prior = max(moments.mean_square, 1e-12) / max(float(moments.covariance.trace()), 1e-12)
    return max(noise**0.5, _LEAST_STARTING_NOISE), max(noise / (moments.n_frames * prior), hessian.ridge)


def first_damping(level: float, l2: float, hessian: SharedHessian) -> float:
    """The ridge to start from, given :func:`at_start`.

    Least squares turns the errors of saturated targets into weights along directions that only saturated frames
    set. The loss is flat there, so removing them takes dozens of steps. Under a falling ridge they never arise.
    """
    if hessian.n_penalized < COSTLY or level <= _LEAST_STARTING_NOISE:
        return 0.0
    return min(l2 * (level / _LEAST_STARTING_NOISE) ** 2, float(hessian.covariance.diagonal().mean()) / 4)


def relaxed(status: Status, l2: float) -> float:
    """The damping for the next step: a twentieth after every second one, and none once it is near the ridge."""
    damping = status.damping / (1 if status.iterations % 2 else 20)
    return damping if damping > 3 * max(l2 / status.mean_weight, PAPER_L2) else 0.0


def estimate(
    old: Estimate, census: ResidualCensus, layer: Layer, rule: UpdateRule, hessian: SharedHessian, status: Status
) -> Estimate | None:
    """The noise that the residuals show, and ``l2 = noise variance / (T * weight variance)``."""
    weight, constraints, n_free = layer.weight.detach(), [], float(layer.n_in)
    if isinstance(rule, ProximalADMM):
        constraints, n_columns = rule.splitting.constraints, rule.splitting.n_columns
        free_share = min(item.free_share(weight[:, :n_columns]) for item in constraints)
        n_free = max(n_free - n_columns * (1 - free_share), 1)
    directions = max(min(hessian.constrained_directions(), n_free), 1e-3)
    found = census.estimate(inflation=max(1 - directions / status.n_frames, _LEAST_FREEDOM) ** -0.5)
    if found is None:
        return None
    noise, mean_weight = found
    # Just after a change, the weights belong to the l2 before last, and to follow them would oscillate. Under a
    # penalty they are shrunk, and to follow them would shrink them again. Then l2 follows the noise alone.
    if (status.recalibrations and not status.settled_steps) or not all(item.hard for item in constraints):
        return Estimate(noise, old.l2 * noise.variance / old.noise.variance, mean_weight)
    sizes = (weight if layer.gain is None else weight * layer.gain.unsqueeze(-1)).square().sum(1)
    # The median is not thrown by a few neurons that are still far from their optimum.
    prior = float(sizes[sizes > 0].median().nan_to_num()) / directions
    l2 = noise.variance / (status.n_frames * max(prior, 1e-12))
    return Estimate(noise, min(max(l2, 0.01 * hessian.floor), 1e3), mean_weight)
