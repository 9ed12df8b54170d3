"""Single-step losses of a linear + tanh layer, with their gradients in closed form.

Every loss is a function of the currents ``z`` and the targets ``d`` for ``tanh(z)``, both of shape
``(frames, neurons)``, and is summed over both. A NaN target is a missing sample and contributes nothing.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, softplus

from cornn_lightning.errors import InputError

WORKING_PRECISION = 1e-6
"""The paper's delta: targets are kept this far inside (-1, 1)."""

Terms = tuple[Tensor, ...]


def clip_target(target: Tensor) -> Tensor:
    """Project targets into ``[-1 + delta, 1 - delta]``."""
    return target.clamp(WORKING_PRECISION - 1, 1 - WORKING_PRECISION)


def target_currents(target: Tensor, dtype: torch.dtype) -> Tensor:
    """``atanh`` of the clipped targets. The quotient is formed before any precision is given up."""
    clipped = clip_target(target)
    below = 1 - clipped
    return clipped.add_(1).div_(below).to(dtype).log_().mul_(0.5)


def has_missing(values: Tensor) -> bool:
    """Whether any entry is NaN; much quicker than ``isnan().any()``."""
    return math.isnan(values.sum())


def tanh_(values: Tensor) -> Tensor:
    """In-place ``tanh`` to an absolute error of one rounding; on CPUs the sigmoid is twice as fast."""
    return values.mul_(2).sigmoid_().mul_(2).sub_(1)


def cross_entropy(currents: Tensor, target: Tensor) -> Tensor:
    """``CE((1 + tanh z) / 2, (1 + d) / 2)`` for each sample. Its derivative is ``tanh z - d``."""
    up, down = softplus(-2 * currents, threshold=40), softplus(2 * currents, threshold=40)
    return 0.5 * (1 + target) * up + 0.5 * (1 - target) * down


class Loss(ABC):
    """A loss for :class:`HAPE`. Calling it gives a value to differentiate with autograd."""

    default_tol = 1e-4
    """The relative change of the weights below which a run counts as converged."""

    def prepare(self, target: Tensor, dtype: torch.dtype) -> Terms:
        """Whatever depends on the targets alone, formed in their own precision and then cast."""
        clipped = self._clip(target)
        weight = self._weight(clipped).to(dtype)
        if has_missing(target):
            return clipped.nan_to_num().to(dtype), weight.masked_fill(target.isnan(), 0)
        return clipped.to(dtype), weight

    def start_currents(self, target: Tensor, dtype: torch.dtype) -> Tensor:
        """The currents ``Z`` that the least-squares start regresses on."""
        return target_currents(target, dtype)

    def residual_(self, currents: Tensor, terms: Terms) -> Tensor:
        """Minus the derivative for each sample: the paper's ``E``. May overwrite ``currents``."""
        target, weight = terms
        return torch.sub(target, tanh_(currents), out=currents).mul_(weight)

    @abstractmethod
    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        """The differentiable loss of each sample."""

    def __call__(self, currents: Tensor, target: Tensor) -> Tensor:
        return self.values(currents, self.prepare(target, currents.dtype)).sum()

    def _clip(self, target: Tensor) -> Tensor:
        return clip_target(target)

    def _weight(self, clipped: Tensor) -> Tensor:
        return torch.ones_like(clipped)


class LogisticLoss(Loss):
    """The unweighted cross-entropy. Convex, but the shared Hessian only bounds its curvature."""

    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        target, weight = terms
        return weight * cross_entropy(currents, target)


class WeightedLoss(LogisticLoss):
    """The paper's loss (Eq. 5): cross-entropy weighted by ``1 / (1 - d^2)``.

    Args:
        threshold: Samples whose error ``|E|`` is larger are ignored. ``None`` keeps all, and keeps the
            loss convex.
    """

    def __init__(self, threshold: float | None = 1.0) -> None:
        if threshold is not None and not threshold > 0:
            raise InputError(f"outlier_threshold must be positive, or None for no limit; got {threshold}.")
        self.threshold = math.inf if threshold is None else float(threshold)

    @property
    def default_tol(self) -> float:  # type: ignore[override]
        # The gradient jumps at the threshold, and smaller steps only move samples back and forth across it.
        return Loss.default_tol if math.isinf(self.threshold) else 2e-2

    def _weight(self, clipped: Tensor) -> Tensor:
        return (1 - clipped).mul_(1 + clipped).reciprocal_()

    def residual_(self, currents: Tensor, terms: Terms) -> Tensor:
        error = super().residual_(currents, terms)
        return error if math.isinf(self.threshold) else self._limit_(error)

    def _limit_(self, error: Tensor) -> Tensor:
        return error.sub_(hardshrink(error, self.threshold))

    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        error = super().residual_(currents.detach().clone(), terms)
        return super().values(currents, terms) * (error.abs() <= self.threshold)


class HuberLoss(WeightedLoss):
    """The paper's loss continued linearly beyond the threshold: robust, and still convex."""

    default_tol = Loss.default_tol

    def _limit_(self, error: Tensor) -> Tensor:
        return error.clamp_(-self.threshold, self.threshold)

    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        target, weight = terms
        if math.isinf(self.threshold):
            return LogisticLoss.values(self, currents, terms)
        reach = self.threshold / weight
        lowest, highest = ((target + sign * reach).clamp(-1, 1).atanh() for sign in (-1, 1))
        inside = currents.clamp(lowest, highest)
        return LogisticLoss.values(self, inside, terms) + self.threshold * (currents - inside).abs()


class SquaredLoss(Loss):
    """``(d - tanh z)^2 / 2``. Not convex, but right for measurement noise, which throws targets past 1."""

    def _clip(self, target: Tensor) -> Tensor:
        return target

    def start_currents(self, target: Tensor, dtype: torch.dtype) -> Tensor:
        # atanh would turn noise into huge currents, so the start linearises tanh at zero.
        return target.to(dtype, copy=True)

    def residual_(self, currents: Tensor, terms: Terms) -> Tensor:
        target, weight = terms
        rate = tanh_(currents)
        error = (target - rate).mul_(weight)
        return error.addcmul_(error, rate.square_(), value=-1)

    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        target, weight = terms
        return 0.5 * weight * (target - currents.tanh()).square()
