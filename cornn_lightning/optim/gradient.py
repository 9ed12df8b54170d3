"""One pass over the data: the loss and its gradient ``-E^T X``, summed over the chunks."""

import weakref
from collections.abc import Sequence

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
from cornn_lightning.optim.sums import GradientSum, MirroredSum, Tally


class Prepared(list[tuple[Tensor, Tensor | None, Terms, Tensor | None]]):
    """What does not depend on the weights, for each chunk: ``x``, offset, the loss's terms, and sample weights."""


@torch.no_grad()
def add_gradient(
    sums: Sequence[Tensor],
    layer: Layer,
    criterion: Loss,
    chunks: Prepared,
    point: Tensor | None = None,
    rough: bool = False,
) -> Tally:
    """Add to the ``sums`` of weight and bias in closed form, at ``point`` or else at the layer's own parameters.

    A ``rough`` gradient, for a damped step, is that of every other frame, to three digits.
    """
    tally = Tally()
    for x, offset, terms, weight in chunks:
        count = len(x)
        if rough:
            x, terms = x[::2], tuple(term[::2] for term in terms)
            offset, weight = (None if part is None else part[::2] for part in (offset, weight))
        census = _census_counts(criterion, currents := layer.currents(x, offset, point, rough), terms, weight)
        error = criterion.residual_(currents, terms)
        if layer.gain is not None:
            error /= layer.gain
        weighted, factor = error if weight is None else error * weight, count / len(x)
        sums[0].sub_((rough_linear if rough else linear)(weighted.T, x.T), alpha=factor)
        if len(sums) > 1:
            sums[1].sub_(weighted.sum(0), alpha=factor)
        tally += Tally(count, factor * (weighted.flatten() @ error.flatten()), census)
    return tally


@torch.no_grad()
def _census_counts(criterion: Loss, currents: Tensor, terms: Terms, weight: Tensor | None) -> Tensor | float:
    if not isinstance(criterion, AdaptiveLoss):
        return 0.0
    criterion.count(census := ResidualCensus(currents.shape[1], currents.device), currents, terms, weight)
    return census.counts


class Accumulator:
    """Sums the gradient of a pass apart from ``.grad``, and knows how many frames that covers."""

    def __init__(self, layer: Layer, criterion: Loss) -> None:
        self.layer, self.criterion = layer, criterion
        self.sums: Sequence[GradientSum] = [GradientSum(parameter) for parameter in layer.parameters]

    @property
    def frames(self) -> int:
        self.sums[0].reconcile()
        return self.sums[0].tally.frames

    def check_not_clipped(self) -> None:
        """Refuse the gradient of a user's own loss if it was clipped: its true scale is not known."""
        for each in self.sums:
            each.reconcile()
            if each.is_clipped and not self.frames:
                raise SolverError(
                    "The gradient of your own loss is clipped even at the end, which moves the optimum. Leave "
                    "out the clipping, since HAPE bounds its own steps, or use optimizer.loss(x, target)."
                )

    def census(self, distributed: bool) -> ResidualCensus:
        """The residuals of all processes, if the loss is the adaptive one."""
        census = ResidualCensus(self.layer.n_out, self.layer.weight.device)
        self.sums[0].reconcile()
        census.counts += self.sums[0].tally.census_counts
        sum_over_processes(census.counts, distributed=distributed)
        return census

    @torch.no_grad()
    def add(self, chunks: Prepared, point: Tensor | None = None, rough: bool = False) -> None:
        """As :func:`add_gradient` does."""
        tally = add_gradient([each.open() for each in self.sums], self.layer, self.criterion, chunks, point, rough)
        for each in self.sums:
            each.close(tally)

    def write_gradient(self) -> None:
        """Let ``.grad`` show the sum."""
        for each in self.sums:
            each.parameter.grad = None if each.total is None else each.total.clone()

    def next_pass(self) -> "MirroredAccumulator":
        """The accumulator for after a step."""
        return MirroredAccumulator(self.layer, self.criterion)

    def mean_gradient(self, status: Status, distributed: bool) -> Tensor:
        """The gradient per frame of all processes, without l2. The mean of ``E^2`` is entered in ``status``."""
        if self.frames:
            gradient = self.layer.join(*(self._whole(each, status.n_local_frames) for each in self.sums))
        else:  # from a loss of the user's own, or from a process without frames
            if distributed:
                self.layer.create_grad()
            gradient = self.layer.gradient()
        squares = torch.as_tensor(self.sums[0].tally.squared_residual).to(gradient, copy=True)
        sum_over_processes(gradient, squares, distributed=distributed)
        if not gradient.sum().isfinite():
            raise SolverError(
                "The gradient is not finite, so the weights were left as they were. "
                "Check the chunks for NaN in x and for infinities, and that they are those given to initialize()."
            )
        status.mean_squared_residual = float(squares) / (status.n_frames * self.layer.n_out)
        return gradient.div_(status.n_frames)

    def _whole(self, part: GradientSum, n_frames: int) -> Tensor:
        total = part.open()
        if part.tally.frames != n_frames:
            raise SolverError(
                f"The gradient covers {part.tally.frames} frames, but initialize() saw {n_frames}. "
                "Call zero_grad(), accumulate every chunk once, and then step(); do not clear .grad in between. "
                "Under Lightning's automatic optimization, set accumulate_grad_batches=len(loader)."
            )
        if part.is_spoiled:
            raise SolverError(
                "The gradient was both scaled and edited by hand, so the size of the edit is unknown. Add a "
                "penalty to the loss before backward(), or give HAPE a constraint such as Mask or L1."
            )
        return total


class MirroredAccumulator(Accumulator):
    """For a user's loop: fills ``.grad``, also by ``backward()``, and follows what is done to it."""

    sums: Sequence[MirroredSum]

    def __init__(self, layer: Layer, criterion: Loss) -> None:
        self.layer, self.criterion = layer, criterion
        self.sums = [MirroredSum(parameter) for parameter in layer.parameters]
        for each in self.sums:
            weakref.finalize(self, each.stop_watching)

    def __reduce__(self) -> tuple[type, tuple[Layer, Loss]]:
        # The copy of a parameter has no .grad, so the copy of its sum is empty.
        return type(self), (self.layer, self.criterion)

    def write_gradient(self) -> None:
        """It does already."""

    def next_pass(self) -> "MirroredAccumulator":
        is_own_loss = not self.frames  # whose next backward() will come unannounced
        for each in self.sums:
            each.reconcile()  # so that what is left in .grad is known to be spent
            each.clear()
            if is_own_loss:
                each.watch()
            else:
                each.stop_watching()
        return self

    def loss(self, chunks: Prepared, point: Tensor | None) -> Tensor:
        """The sum whose ``backward()`` adds the same gradient, however it is scaled on the way."""
        total, gain, tally = self.layer.weight.new_zeros(()), self.layer.gain, Tally()
        factors: list[float] = []
        matrix = self.layer.join(*(each.tracked(lambda: factors[-1], lambda: tally) for each in self.sums))
        if point is not None:
            matrix = point + (matrix - matrix.detach())
        for x, offset, terms, weight in chunks:
            currents = self.layer.currents(x, offset, matrix)
            tally += Tally(len(x), census_counts=_census_counts(self.criterion, currents, terms, weight))
            values = self.criterion.values(currents, terms)
            values = values if weight is None else values * weight
            total = total + (values if gain is None else values / gain**2).sum()
        if total.requires_grad:
            total.register_hook(lambda factor: factors.append(float(factor)))
        return total


class OwnLossCheck:
    """Refuses a gradient from the user's own loss that is a mean, beside which l2 would swamp the data.

    The first step shows the loss's curvature, which for a sum over frames is about that of the shared Hessian.
    """

    def __init__(self) -> None:
        self.passed = False
        self._first: tuple[Tensor, Tensor] | None = None

    def observe(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, status: Status) -> None:
        """``gradient`` is per frame, without l2."""
        if self._first is None:
            self._first = weights.clone(), gradient.clone()
            return
        move, change = (weights - self._first[0]).double(), (gradient - self._first[1]).double()
        expected = float(((move @ hessian.covariance) * move).sum())
        # In frames, a sum has about as much curvature as there are of them, and a mean 2 or less for each batch.
        least = min(6 + 2 * status.n_local_batches, status.n_frames / 20)
        if abs(float((move * change).sum())) * status.n_frames < least * expected:
            raise SolverError(
                "The gradient is from a loss of your own that is averaged or clipped, and HAPE needs the sum over "
                "all frames and outputs. Use reduction='sum', or optimizer.loss(x, target)."
            )
        self.passed, self._first = True, None
