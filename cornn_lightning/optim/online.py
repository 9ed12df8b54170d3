"""Recursive least squares on the currents: new frames correct the weights, and the old are not revisited."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.hessian import SharedHessian, rounding_floor
from cornn_lightning.optim.layer import Batch, Layer, check_samples
from cornn_lightning.optim.losses import WORKING_PRECISION, Loss, SquaredLoss
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import times_upper_transposed
from cornn_lightning.optim.update_rule import UpdateRule

_REWEIGHTINGS = 3
_LENIENCE = (
    6.0  # every frame counts in full in the Hessian, so a sample that is wrongly set aside locks an error in
)


class History(NamedTuple):
    """All that is kept of the frames seen so far."""

    weights: Tensor
    hessian: SharedHessian
    n_frames: float
    inverse: Tensor | None
    """The paper's ``A+`` in float64, once it has been computed."""

    def faded(self, forgetting: float) -> "History":
        """The frames count for less, while the prior, ``T * l2``, stays as strong."""
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting must be in (0, 1], where 1 forgets nothing; got {forgetting}.")
        if forgetting == 1:
            return self
        hessian = self.hessian.like(self.hessian.covariance, self.hessian.ridge / forgetting)
        return History(self.weights, hessian, self.n_frames * forgetting, None)


def absorb(history: History, loader: Iterable[Any], layer: Layer, loss: Loss, rule: UpdateRule) -> History:
    """The history with new chunks added. Only ``rule`` is changed in place."""
    weights, hessian, n_frames, inverse = history
    if inverse is None:
        ridge = max(hessian.ridge, rounding_floor(hessian.covariance, hessian.dtype))
        root = hessian.like(hessian.covariance, ridge, torch.float64).root
        inverse = times_upper_transposed(root, root).div_(n_frames)
    seen, informative = 0, False
    for batch in loader:
        for samples in layer.chunks(batch):
            check_samples(samples, seen)
            if samples.weight is not None:
                raise InputError("update() takes no sample weights. Leave them out, or fit all the chunks anew.")
            if not samples.target.nan_to_num().any() and samples.target.isnan().any():
                continue
            informative, x = True, layer.with_constant(samples.x)
            precise = x.double()
            inverse, gain = _add_frames(inverse, precise)
            wanted = _innovations(layer, weights, samples, (gain @ precise.T).to(x.dtype), loss)
            old_share, n_frames, seen = n_frames / (n_frames + len(x)), n_frames + len(x), seen + len(x)
            covariance = torch.addmm(hessian.covariance, precise.T, precise, beta=old_share, alpha=1 / n_frames)
            hessian = hessian.like(covariance, hessian.ridge * old_share)
            if isinstance(rule, ProximalADMM):
                weights = rule.absorb(weights, wanted.T @ x / -n_frames, old_share, hessian)
            else:
                n_diagonal = min(layer.weight.shape) if hessian.zero_diagonal else 0
                weights = _without_diagonal_(wanted.T @ gain.to(x.dtype), inverse, n_diagonal).add_(weights)
    if not informative:
        raise InputError("The new frames hold no observed pair of samples, so there is nothing to update with.")
    return History(weights, hessian, n_frames, inverse)


def _add_frames(inverse: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """``A+`` with these frames added, by Woodbury's identity, and the gain ``x @ A+`` that goes with it."""
    spread = x @ inverse
    innovation = spread @ x.T
    innovation.diagonal().add_(1)
    gain = torch.cholesky_solve(spread, torch.linalg.cholesky(innovation))
    return torch.addmm(inverse, spread.T, gain, alpha=-1), gain


def _innovations(layer: Layer, weights: Tensor, samples: Batch, leverage: Tensor, loss: Loss) -> Tensor:
    """How far the new frames want each current moved, with outliers replaced by their fitted values.

    The paper's weighted error is unbounded on frames that the weights have not seen, so all but the squared
    loss are replaced by the adaptive one, at the scale of these frames' own residuals.
    """
    currents = layer.currents(samples.x, samples.offset, weights)
    if isinstance(loss, SquaredLoss):
        terms = loss.prepare(samples.target, currents.dtype)
        wanted = loss.residual_(currents.clone(), terms)
    else:
        loss = AdaptiveLoss()
        terms = loss.prepare(samples.target, currents.dtype)
        # Large errors are not outliers yet: they are where the weights have the most to learn.
        wanted = (terms[1] - currents).where(samples.target.abs() < 1 - WORKING_PRECISION, 0)
    for _ in range(_REWEIGHTINGS):
        granted = leverage @ wanted
        if isinstance(loss, AdaptiveLoss):
            census = ResidualCensus(layer.n_out, currents.device)
            loss.count(census, currents + granted, terms)
            if found := census.estimate():
                loss.noise = found[0]._replace(input=_LENIENCE * found[0].input)
        wanted = loss.residual_(currents + granted, terms).add_(granted)
    return wanted if layer.gain is None else wanted / layer.gain


def _without_diagonal_(move: Tensor, inverse: Tensor, count: int) -> Tensor:
    """The exact least-squares move among those that leave the first ``count`` diagonal weights alone."""
    excess = move.diagonal()[:count] / inverse.diagonal()[:count].to(move.dtype)
    move[:count].addcmul_(excess.unsqueeze(1), inverse[:count].to(move.dtype), value=-1)
    move.diagonal()[:count].zero_()
    return move
