"""Newton's method with each neuron's exact Hessian (Eq. S4)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.optim import LogisticLoss, Mask, WeightedLoss, ZeroDiagonal
from cornn_lightning.optim.gradient import Accumulator, Prepared
from cornn_lightning.optim.hessian import cholesky, rounding_floor
from cornn_lightning.optim.losses import cross_entropy
from cornn_lightning.optim.products import add_lower_gram, row_dot
from cornn_lightning.optim.update_rule import relative_size
from cornn_lightning.solvers.base import Pass, Step
from cornn_lightning.solvers.baselines.single_step import SingleStep

HESSIAN_BYTES = 256 * 2**20
"""The Hessians and factors of one batch of neurons take no more than this, unless a single one does."""


class NewtonSolver(SingleStep):
    """Converges in a few iterations, each of which forms and factorises a Hessian for every neuron.

    Outliers leave the Hessian as well as the gradient. Each neuron has its own backtracking line search, which
    starts from ``lr`` (default 1). Forbidden connections are eliminated, so masks hold exactly.
    """

    name = "newton"
    losses = ("weighted", "logistic")
    constraint_kinds = (ZeroDiagonal, Mask)

    @property
    def default_tol(self) -> float:  # type: ignore[override]
        # Steps shrink quadratically, so after one this short the weights are far closer than this.
        return max(self.regression.criterion.default_tol, 1e-3)

    def options(self) -> tuple[str, ...]:
        return ("lr", "outlier_threshold") if self.loss_name == "weighted" else ("lr",)

    def prepared(self, chunk: Chunk) -> Prepared:
        return self.cached(chunk, lambda chunk: self.regression.prepare(*self.model.teacher_force(chunk)[:3]))

    def begin_epoch(self) -> None:
        self._pass = Accumulator(self.layer, self.regression.criterion)

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        self._pass.add(self.prepared(chunk))

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        self._pass.write_gradient()
        del self._pass
        weights = self.layer.matrix()
        allowed = self.project(torch.ones_like(weights))
        gradient = self.mean_gradient(self.n_frames) * allowed
        direction = torch.empty_like(weights)
        batch = max(HESSIAN_BYTES // (2 * self.layer.width**2 * weights.element_size()), 1)
        for first in range(0, len(weights), batch):
            neurons = slice(first, first + batch)
            factors = self._factorize(self._hessians(chunks, neurons), allowed[neurons])
            direction[neurons] = torch.cholesky_solve(gradient[neurons].unsqueeze(2), factors).squeeze(2)
            del factors
        lengths = self._line_search(chunks, direction, row_dot(gradient, direction).flatten().double())
        self.descend(direction * lengths.to(direction.dtype).unsqueeze(1), step)
        self.record(relative_size(direction, weights))
        return {"solver/change": self.distance, "solver/step_length": float(lengths.mean())}

    def _samples(self, chunks: Pass, neurons: slice | Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Regressors, and for these neurons currents, targets and sample weights, which are 0 for outliers."""
        criterion, matrix = self.regression.criterion, self.layer.matrix()[neurons]
        for chunk in chunks():
            for x, offset, terms, _ in self.prepared(chunk):
                x = self.layer.with_constant(x)
                target, weight = (term[:, neurons] for term in terms)
                currents = (x @ matrix.T).mul_(self._gain_of(neurons))
                if offset is not None:
                    currents += offset[:, neurons]
                if isinstance(criterion, WeightedLoss):
                    error = LogisticLoss().residual_(currents.clone(), (target, weight))
                    weight = weight * (error.abs_() <= criterion.threshold)
                yield x, currents, target, weight

    def _gain_of(self, neurons: slice | Tensor) -> Tensor | float:
        return 1.0 if self.layer.gain is None else self.layer.gain[neurons]

    def _hessians(self, chunks: Pass, neurons: slice) -> Tensor:
        """The lower triangles, without l2."""
        hessians = self.layer.weight.new_zeros(len(self.layer.weight[neurons]), self.layer.width, self.layer.width)
        for x, currents, _, weight in self._samples(chunks, neurons):
            # 1 / cosh is the root of 1 - tanh^2, and does not round to 0 where a neuron saturates.
            roots = weight.sqrt().div_(currents.clamp_(-15, 15).cosh_()).T.contiguous()
            _add_weighted_grams(hessians, x, roots)
        return self.total(hessians).div_(self.n_frames)

    def _factorize(self, hessians: Tensor, allowed: Tensor) -> Tensor:
        """Cholesky factors, with l2. A forbidden weight has no coupling to the others, and so takes no step."""
        floors = hessians.new_tensor([rounding_floor(hessian, hessian.dtype) for hessian in hessians])
        hessians.mul_(allowed.unsqueeze(1)).mul_(allowed.unsqueeze(2))
        diagonals = hessians.diagonal(dim1=1, dim2=2)
        self.penalized(diagonals).add_(self.l2)
        diagonals += 1 - allowed
        if not self.l2:
            diagonals += floors.unsqueeze(1)
        return cholesky(hessians, hessians.dtype)

    def _line_search(self, chunks: Pass, direction: Tensor, slopes: Tensor) -> Tensor:
        """For each neuron, a step length that lowers its loss enough (Armijo's rule), or else 0."""
        lengths = torch.full_like(slopes, self.settings.lr or 1.0)
        pending = (slopes > 0).nonzero().flatten()
        for _ in range(25):
            if not len(pending):
                break
            expected = lengths[pending] * slopes[pending]
            rise = self._rise(chunks, pending, direction[pending], lengths[pending])
            refused = ~(rise <= -1e-4 * expected)
            pending = pending[refused]
            # The least point of the parabola through what is known.
            lengths[pending] *= (expected / (2 * (rise + expected)))[refused].nan_to_num().clamp(0.1, 0.5)
        lengths[pending] = 0
        return lengths

    def _rise(self, chunks: Pass, neurons: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        """How a step changes each neuron's objective, with its outliers fixed. In float64, as it may be tiny."""
        rise, gain = torch.zeros_like(lengths), self._gain_of(neurons)
        for x, currents, target, weight in self._samples(chunks, neurons):
            before, target = currents.double(), target.double()
            after = before - (x @ direction.T) * (gain * lengths)
            rise += (weight * (cross_entropy(after, target) - cross_entropy(before, target))).sum(0)
        old = self.layer.weight[neurons].double()
        new = old - lengths.unsqueeze(1) * self.penalized(direction)
        return self.total(rise) / (self.n_frames * gain**2) + self.l2 / 2 * (new**2 - old**2).sum(1)


def _add_weighted_grams(totals: Tensor, x: Tensor, roots: Tensor) -> None:
    """Add the lower triangle of ``x.T @ diag(roots[i] ** 2) @ x`` to each ``totals[i]``."""
    if len(totals) > x.shape[1] / 8:
        # With this many neurons, one row of all their Hessians is a quicker product than one Hessian.
        weights = roots.square()
        for row, regressor in enumerate(x.T.contiguous()):
            totals[:, row, : row + 1] += (weights * regressor) @ x[:, : row + 1]
    else:
        for total, root in zip(totals, roots, strict=True):
            add_lower_gram(total, x * root.unsqueeze(1))
