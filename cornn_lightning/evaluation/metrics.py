"""Scores of weights and of forecasts, as functions and as torchmetrics."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional import pearson_corrcoef

from cornn_lightning.errors import InputError

_ROUNDING = 1e-12  # of a sum of squares in float64


def _flat_pair(fitted: Any, true: Any) -> tuple[Tensor, Tensor]:
    fitted = torch.as_tensor(fitted).detach().double()
    true = torch.as_tensor(true).detach().to(fitted)
    if fitted.shape != true.shape:
        raise InputError(f"Expected true weights of shape {tuple(fitted.shape)}; got {tuple(true.shape)}.")
    return fitted.flatten(), true.flatten()


def weight_correlation(fitted: Any, true: Any) -> Tensor:
    """Pearson's r between all entries of two weight matrices, the paper's accuracy. Constant weights score 0.

    >>> round(weight_correlation([[0.0, 2.0], [4.0, 0.0]], [[0.0, 1.0], [2.0, 0.0]]).item(), 6)
    1.0
    """
    fitted, true = _flat_pair(fitted, true)
    if fitted.std() == 0 or true.std() == 0:
        return fitted.new_zeros(())
    return pearson_corrcoef(fitted / fitted.std(), true / true.std())


def weight_slope(fitted: Any, true: Any) -> Tensor:
    """The slope of fitted against true weights. Below 1, the fit has shrunk them.

    >>> round(weight_slope([[0.0, 2.0], [4.0, 0.0]], [[0.0, 1.0], [2.0, 0.0]]).item(), 6)
    2.0
    """
    fitted, true = _flat_pair(fitted, true)
    return ((fitted - fitted.mean()) @ (true - true.mean()) / (true - true.mean()).square().sum()).nan_to_num()


def pooled_r2(prediction: Any, target: Any, scale: Any = None) -> Tensor:
    """:class:`PooledR2` of one batch, ``(..., neurons)``.

    >>> pooled_r2([[0.0], [1.0], [3.0]], [[0.0], [1.0], [2.0]]).item()
    0.5
    """
    prediction, target = torch.as_tensor(prediction), torch.as_tensor(target)
    metric = PooledR2(target.shape[-1]).to(prediction.device)
    divisor = 1 if scale is None else torch.as_tensor(scale).to(prediction.device)
    metric.update(prediction / divisor, target.to(prediction.device) / divisor)
    return metric.compute()


class _SquaredErrors(Metric):
    """For each neuron, over its targets that are not NaN: their count, sum and squares, and the squared errors."""

    is_differentiable = full_state_update = False
    sums: Tensor

    def __init__(self, n_neurons: int, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("sums", torch.zeros(4, n_neurons, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add predictions and targets of shape ``(..., neurons)``."""
        if preds.shape != target.shape or target.shape[-1] != self.sums.shape[1]:
            raise InputError(
                f"Expected prediction and target of one shape, (..., {self.sums.shape[1]}); "
                f"got {tuple(preds.shape)} and {tuple(target.shape)}."
            )
        target = target.detach().reshape(-1, target.shape[-1]).double()
        error = (preds.detach().reshape(target.shape) - target).masked_fill_(target.isnan(), 0)
        parts = ((target == target).double(), target.nan_to_num(), target.square().nan_to_num_(), error.square_())
        self.sums = self.sums + torch.stack([part.sum(0) for part in parts])

    def _variations(self) -> Tensor:
        count, total, squares, _ = self.sums
        return squares - total.square() / count.clamp(min=1)


class PooledR2(_SquaredErrors):
    """``1 - sum (preds - target)^2 / sum (target - its neuron's mean)^2``, summed over frames and neurons.

    It is called as ``metric(preds, target)``, as torchmetrics' own are. NaN targets are left out, which their
    ``R2Score`` cannot do. Constant targets score 0.
    """

    higher_is_better = True

    @property
    def variation(self) -> float:
        """The targets' summed squared distance from their neurons' means."""
        return float(self._variations().sum())

    def compute(self) -> Tensor:
        return 1 - self.sums[3].sum() / self.variation if self.variation > 0 else self.sums.new_zeros(())


class ForecastError(_SquaredErrors):
    """Each neuron's mean squared error over the variance of its targets, averaged over the neurons that vary.

    It depends on nothing of a model but its forecasts, and not on the neurons' units.
    """

    higher_is_better = False

    def compute(self) -> Tensor:
        variations = self._variations()
        varies = variations > _ROUNDING * self.sums[2]
        return (self.sums[3] / variations).where(varies, 0).sum() / varies.sum().clamp(min=1)
