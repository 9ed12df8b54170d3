"""One pass over the data: the loss and its gradient ``-E^T X``, summed over the chunks."""

from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.errors import SolverError
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.losses import Loss, Terms
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import linear, rough_linear
from cornn_lightning.optim.status import Status


class Prepared(list[tuple[Tensor, Tensor | None, Terms, Tensor | None]]):
    """What does not depend on the weights, for each chunk: ``x``, offset, the loss's terms, and sample weights."""


class Accumulator:
    """Fills the layer's ``.grad``, and knows how many frames that covers, and on what scale."""

    def __init__(self, layer: Layer, criterion: Loss) -> None:
        self.layer, self.criterion, self.frames = layer, criterion, 0
        self._squared_residual: Tensor | float = 0.0
        self._factors: list[float] = []  # by which each chunk's loss was multiplied on its way to backward()

    @cached_property
    def census(self) -> ResidualCensus:
        """This pass's residuals, if the loss is the adaptive one."""
        return ResidualCensus(self.layer.n_out, self.layer.weight.device)

    @torch.no_grad()
    def _count(self, currents: Tensor, terms: Terms, weight: Tensor | None) -> None:
        if isinstance(self.criterion, AdaptiveLoss):
            self.criterion.count(self.census, currents, terms, weight)

    def add_gradient(self, chunks: Prepared, point: Tensor | None, rough: bool = False) -> None:
        """In closed form, at ``point`` or else at the layer's own parameters.

        A ``rough`` gradient, for a damped step, is that of every other frame, to three digits.
        """
        weight_grad, bias_grad = self.layer.create_grad()
        for x, offset, terms, weight in chunks:
            self.frames, count = self.frames + len(x), len(x)
            if rough:
                x, terms = x[::2], tuple(term[::2] for term in terms)
                offset, weight = (None if part is None else part[::2] for part in (offset, weight))
            self._count(currents := self.layer.currents(x, offset, point, rough), terms, weight)
            error = self.criterion.residual_(currents, terms)
            if self.layer.gain is not None:
                error /= self.layer.gain
            weighted, factor = error if weight is None else error * weight, count / len(x)
            weight_grad.sub_((rough_linear if rough else linear)(weighted.T, x.T), alpha=factor)
            if bias_grad is not None:
                bias_grad.sub_(weighted.sum(0), alpha=factor)
            self._squared_residual += factor * (weighted.flatten() @ error.flatten())

    def loss(self, chunks: Prepared, point: Tensor | None) -> Tensor:
        """The sum whose ``backward()`` adds the same gradient."""
        total, gain = self.layer.weight.new_zeros(()), self.layer.gain
        for x, offset, terms, weight in chunks:
            self.frames += len(x)
            self._count(currents := self.layer.currents(x, offset, point), terms, weight)
            values = self.criterion.values(currents, terms)
            values = values if weight is None else values * weight
            total = total + (values if gain is None else values / gain**2).sum()
        if total.requires_grad:
            total.register_hook(lambda factor: self._factors.append(float(factor)))
        return total

    def mean_gradient(self, status: Status, distributed: bool) -> Tensor:
        """The gradient per frame of all processes, without l2. The mean of ``E^2`` is entered in ``status``."""
        if self.frames not in (0, status.n_local_frames):
            raise SolverError(
                f"The gradient covers {self.frames} frames, but initialize() saw {status.n_local_frames}. "
                "Call zero_grad(), accumulate every chunk once, and then step()."
            )
        if distributed:
            self.layer.create_grad()
        gradient = self.layer.gradient()
        squares = torch.as_tensor(self._squared_residual).to(gradient)
        sum_over_processes(gradient, squares, distributed=distributed)
        if not gradient.sum().isfinite():
            raise SolverError(
                "The gradient is not finite, so the weights were left as they were. "
                "Check the chunks for NaN in x and for infinities, and that they are those given to initialize()."
            )
        status.mean_squared_residual = float(squares) / (status.n_frames * self.layer.n_out)
        # A loss that was divided is multiplied again. A factor above 1 is a gradient scaler's, which undoes it.
        factor = sum(self._factors) / max(len(self._factors), 1)
        return gradient.div_(status.n_frames * (factor if 0 < factor < 1 else 1))


class OwnLossCheck:
    """Refuses a gradient from the user's own loss that is a mean, beside which l2 would swamp the data.

    The first step shows the loss's curvature, which for a sum over frames is about that of the shared Hessian.
    """

    def __init__(self) -> None:
        self.passed = False
        self._first: tuple[Tensor, Tensor] | None = None

    def observe(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, n_frames: float) -> None:
        """``gradient`` is per frame, without l2."""
        if self._first is None:
            self._first = weights.clone(), gradient.clone()
            return
        move, change = (weights - self._first[0]).double(), (gradient - self._first[1]).double()
        expected = float(((move @ hessian.covariance) * move).sum())
        # In frames, a sum has about as much curvature as there are of them, and a mean 2 or less.
        if abs(float((move * change).sum())) * n_frames < min(8, n_frames / 20) * expected:
            raise SolverError(
                "The gradient is from a loss of your own that is averaged, and HAPE needs the sum over all frames "
                "and outputs. Use reduction='sum', or optimizer.loss(x, target)."
            )
        self.passed, self._first = True, None
