"""Gauss-Newton steps on what the paper's regression takes as known: each neuron's alpha, and its tanh's limits."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import HAPE, AdaptiveLoss
from cornn_lightning.optim.conjugate_gradients import conjugate_gradients
from cornn_lightning.optim.evidence import COSTLY
from cornn_lightning.optim.factorisations import eigh
from cornn_lightning.optim.moments import sum_over_processes
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.solvers.base import Pass
from cornn_lightning.solvers.time_constants import SMALLEST_ALPHA
from cornn_lightning.solvers.units import Edges, NoiseLevels

_KEPT_BYTES = 200 * 2**20


class Step(NamedTuple):
    """Where a step leads.

    Attributes:
        alpha: ``(neurons,)``.
        limits: ``(neurons, 2)``, in the present units.
        weights: Those that go with them, with the bias last.
        move: ``(neurons, 3)``: the relative change of alpha, and the changes of the two limits.
        standard_error: Of the same three.
    """

    alpha: Tensor
    limits: Tensor
    weights: Tensor
    move: Tensor
    standard_error: Tensor


class Refinement:
    """The regression, linearised in each neuron's weights ``w`` and ``p = (log(alpha), lower, upper limit)``.

    A step minimises ``sum weight * (error - slope * x . dw - J . dp)^2`` and the ridge, where ``J = -d error /
    dp``. With ``H`` the Hessian in ``w`` and ``C`` the mixed derivatives, ``p`` keeps the curvature ``H_pp - C
    H^-1 C^T``.

    Args:
        model: With the weights to start from.
        optimizer: Of those weights.
        chunks: The training data.
        learns_alpha: Whether alpha may move.
        edges: The prior of the limits. Without it they stay.
        neurons: Whose parameters are refined.
    """

    def __init__(
        self,
        model: DynamicalModel,
        optimizer: HAPE,
        chunks: Pass,
        learns_alpha: bool,
        edges: Edges | None,
        neurons: slice | Tensor = slice(None),
    ) -> None:
        self.model, self.optimizer, self.chunks, self.neurons = model, optimizer, chunks, neurons
        self.edges, self.free = edges, slice(0 if learns_alpha else 1, 1 if edges is None else 3)
        self.alpha, self.weights = model.network.alpha[neurons], optimizer.layer.matrix()[neurons]
        self.ridge = optimizer.status.n_frames * optimizer.l2
        self.gain = 1.0 if optimizer.layer.gain is None else optimizer.layer.gain[neurons].unsqueeze(1)
        self.loss = optimizer.criterion if isinstance(optimizer.criterion, AdaptiveLoss) else self._calibrated()
        self._noise = NoiseLevels(self.alpha)
        self._kept: list[tuple[Tensor, Tensor]] = []

    def step(self, last_move: Tensor | None = None) -> Step:
        """One step. A neuron that turns back on its ``last_move`` has overshot, and goes at most half as far."""
        sides, score, curvature = self._derivatives()
        floor = torch.diag_embed(1e-5 * curvature.diagonal(dim1=1, dim2=2) + 1e-30)
        pull, stiffness = torch.zeros_like(score), torch.zeros_like(curvature)
        if self.edges is not None:
            variance, free = self.loss.noise.variance, self.free
            for part, bend in (self.edges.pull(self.neurons, variance), self._noise.pull(variance)):
                pull, stiffness = pull + part[:, free], stiffness + bend[:, free, free]
        # The last of each is for the gradient: the weights' own step, which the shared Hessian is slow to find.
        solved, residual = torch.zeros_like(sides), sides.clone()
        for index, own in enumerate([*curvature.diagonal(dim1=1, dim2=2).T, None]):
            self._solve(solved[index], residual[index], own)
        explained = torch.einsum("knw,lnw->nkl", solved[:-1].double(), (sides + residual)[:-1].double())
        inverse = torch.linalg.inv_ex(_nearest_positive(curvature - explained) + floor + stiffness).inverse
        move, error = self.alpha.new_zeros(2, len(self.alpha), 3)
        move[:, self.free] = (inverse * (score + pull - (solved[:-1] * sides[-1]).sum(2).T).unsqueeze(1)).sum(2)
        error[:, self.free] = (self.loss.noise.variance * inverse.diagonal(dim1=1, dim2=2).abs()).sqrt()
        move = move.nan_to_num_(0, 0, 0) * self.model.measurement.active[self.neurons].unsqueeze(1)
        move = _shortened(move, last_move)
        # Saturated samples leave directions in which the loss is flat, and a full step could go anywhere.
        length = (solved[-1] - (move[:, self.free].T.unsqueeze(2) * solved[:-1]).sum(0)).norm(dim=1)
        trust = ((self.gain * self.weights).norm(dim=1) / length / 2).nan_to_num(1).clamp(max=1).unsqueeze(1)
        move, solved[-1] = trust * move, trust * solved[-1]

        alpha = (self.alpha * (1 + move[:, 0])).clamp(SMALLEST_ALPHA, 1)
        ratio, limits = (alpha / self.alpha).unsqueeze(1), move[:, 1:] + move.new_tensor([-1, 1])
        move[:, :1] = ratio - 1
        # The targets are linear in these.
        linear = torch.cat([1 - 1 / ratio, 2 * move[:, 1:] / limits.diff(dim=1)], dim=1)[:, self.free].to(solved)
        weights = self.weights + (solved[-1] - (linear.T.unsqueeze(2) * solved[:-1]).sum(0)) / self.gain
        if self.model.network.kind.is_linear_in_weights:  # the regression sees alpha * W
            weights = weights / ratio.to(weights)
        return Step(alpha, limits, weights, move, error)

    def _derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of ``C`` and the score in ``w``, as ``(k + 1, neurons, w)``; the score in ``p``; ``H_pp``."""
        model, loss, weights, kind = self.model, self.loss, self.weights, self.model.network.kind
        n, k, n_in, size = len(weights), self.free.stop - self.free.start, self.optimizer.layer.n_in, 0
        sides = weights.new_zeros(k + 1, *weights.shape)
        score, curvature = self.alpha.new_zeros(n, k), self.alpha.new_zeros(n, k, k)
        for x, error, slope, weight, currents in self._samples():
            predicted, rates = currents.tanh_(), x[:, : model.n_neurons][:, self.neurons]
            jacobian = torch.stack(kind.jacobians(predicted, rates, self.alpha.to(x))[: self.free.stop])
            if self.edges is not None and not kind.is_linear_in_weights:
                self._noise.add(weight * error.square(), predicted, jacobian, loss)
            jacobian = jacobian[self.free]
            # Once weighted, this depends on the prediction alone. The target's noise would bias the step.
            jacobian *= (loss.relative_variance(slope) / loss.relative_variance(1 - predicted**2)).sqrt_()
            weighted = weight * jacobian
            score += (weighted * error).sum(1).T
            curvature += torch.stack([(weighted * column).sum(1).T for column in jacobian], dim=2)
            sides[:-1] += weighted.mul_(slope).mT @ x
            sides[-1].addmm_(error.mul_(weight.mul_(slope)).T, x)
            size += x.nbytes + weight.nbytes
            self._kept = [*self._kept, (x, weight.mul_(slope))] if size <= _KEPT_BYTES else []
        sum_over_processes(sides, score, curvature, self._noise.sums, distributed=self.optimizer.distributed)

        # The ridge is taken to be on W times alpha and the span of the limits: on W itself it would pay to raise
        # those and shrink W. The regression sees gain * W, which for leaky currents holds alpha already.
        powers = weights.new_tensor([not kind.is_linear_in_weights, -0.5, 0.5])[self.free]
        penalized = self.gain * weights[:, :n_in]
        sides[:-1, :, :n_in] += self.ridge * powers[:, None, None] * penalized
        sides[-1, :, :n_in] -= self.ridge * penalized
        penalty = self.ridge * penalized.square().sum(1, keepdim=True) * powers
        return sides, score - penalty, curvature + penalty.unsqueeze(2) * powers

    def _solve(self, solution: Tensor, residual: Tensor, curvature: Tensor | None) -> None:
        """Apply ``H^-1``, until an iteration explains little beside the ``curvature`` left, or else the total."""
        precondition, total = self.optimizer.hessian.for_neurons(self.neurons).solve, residual.new_zeros(())
        most = 12 if self.optimizer.layer.n_in >= COSTLY else 40
        for iteration, gain in enumerate(conjugate_gradients(self._times, solution, residual, most, precondition)):
            total = total + gain[:, 0]
            enough = total / 200 if curvature is None else (curvature - total).clamp(min=1e-5 * curvature) / 20
            if iteration and (gain[:, 0] / enough).nan_to_num().quantile(0.9) < 1:
                break

    def _times(self, direction: Tensor) -> Tensor:
        """Each neuron's own Hessian. The shared one would overstate how well ``p`` is known, and stall it."""
        product, n_in = torch.zeros_like(direction), self.optimizer.layer.n_in
        for x, weight in self._kept or ((x, weight * slope**2) for x, _, slope, weight, _ in self._samples()):
            product.addmm_((x @ direction.T).mul_(weight).T, x)
        sum_over_processes(product, distributed=self.optimizer.distributed)
        product[:, :n_in].add_(direction[:, :n_in], alpha=self.ridge)
        return product

    def _samples(self) -> Iterator[tuple[Tensor, ...]]:
        """For each chunk ``x``, and as ``(frames, neurons)``: the error, its slope and weight, the currents."""
        layer, loss = self.optimizer.layer, self.loss
        for chunk in self.chunks():
            for x, target, offset, *_ in layer.chunks(self.model.teacher_force(chunk)):
                x = layer.with_constant(x)
                currents = x @ (self.gain * self.weights).T
                currents = currents if offset is None else currents.add_(offset[:, self.neurons])
                parts = loss.weighted_errors(currents, loss.prepare(target[:, self.neurons], x.dtype))
                yield x, *parts, currents

    def _calibrated(self) -> AdaptiveLoss:
        """An adaptive loss for the present residuals, where the optimizer minimises another."""
        model, layer, loss = self.model, self.optimizer.layer, AdaptiveLoss()
        census = ResidualCensus(model.n_neurons, model.alpha.device)
        for chunk in self.chunks():
            for x, target, offset, *_ in layer.chunks(model.teacher_force(chunk)):
                loss.count(census, layer.currents(x, offset), loss.prepare(target, x.dtype))
        sum_over_processes(census.counts, distributed=self.optimizer.distributed)
        if found := census.estimate():
            loss.noise = found[0]
        return loss


def confirms(
    model: DynamicalModel, optimizer: HAPE, chunks: Pass, guess: Tensor, edges: Edges | None = None
) -> bool:
    """Whether a step keeps alpha or, given ``edges``, the limits, for the neurons of most extreme ``guess``."""
    active = model.measurement.active.nonzero().flatten()
    order = active[guess.to(active.device)[active].argsort(stable=True)]
    step = Refinement(model, optimizer, chunks, True, edges, torch.cat([order[:24], order[-8:]]).unique()).step()
    # Input noise biases the step upward by a few standard errors, for a neuron that seldom saturates.
    stays = step.move.abs() < 0.005 + 4 * step.standard_error
    return bool(stays.all() if edges is None else stays[:, 1:].all())


def _nearest_positive(matrices: Tensor) -> Tensor:
    """Symmetric, and without the negative eigenvalues that rounding leaves."""
    values, vectors = eigh((matrices + matrices.mT).nan_to_num_(0, 0, 0) / 2)
    return vectors * values.clamp(min=0).unsqueeze(1) @ vectors.mT


def _shortened(move: Tensor, last_move: Tensor | None) -> Tensor:
    """Neither alpha nor a limit's distance from the middle may more than halve or double."""
    outward = move * move.new_tensor([1, -1, 1])
    move = move / outward.maximum(-2 * outward).amax(1, keepdim=True).clamp(min=1)
    if last_move is None:
        return move
    turns_back = (move * (last_move := last_move.to(move))).sum(1, keepdim=True) < 0
    return move * (last_move.norm(dim=1) / move.norm(dim=1) / 2).clamp(max=1).unsqueeze(1).where(turns_back, 1)
