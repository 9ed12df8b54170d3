"""Recursive least squares on the currents: new frames correct the weights, and the old are not revisited."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.layer import Layer, check_samples
from cornn_lightning.optim.losses import WORKING_PRECISION, Loss, SquaredLoss
from cornn_lightning.optim.noise import ResidualCensus
from cornn_lightning.optim.products import times_upper_transposed
from cornn_lightning.optim.update_rule import UpdateRule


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
        hessian = replace(self.hessian, ridge=self.hessian.ridge / forgetting)
        return History(self.weights, hessian, self.n_frames * forgetting, None)


def absorb(history: History, loader: Iterable[Any], layer: Layer, loss: Loss, rule: UpdateRule) -> History:
    """The history with new chunks added. Only ``rule`` is changed in place."""
    weights, hessian, n_frames, inverse = history
    if inverse is None:
        root = replace(hessian, ridge=max(hessian.ridge, hessian.floor), dtype=torch.float64).root
        inverse = times_upper_transposed(root, root).div_(n_frames)
    seen = 0
    for batch in loader:
        for samples in layer.chunks(batch, short=True):
            check_samples(samples, seen)
            if samples.weight is not None:
                raise InputError("update() takes no sample weights. Leave them out, or fit all the chunks anew.")
            if not samples.target.nan_to_num().any() and samples.target.isnan().any():
                continue
            x = layer.with_constant(samples.x)
            precise = x.double()
            inverse, gain = _add_frames(inverse, precise)
            currents = layer.currents(samples.x, samples.offset, weights)
            errors = innovations(currents, samples.target, (gain @ precise.T).to(x.dtype), loss, layer.gain)
            old_share, n_frames, seen = n_frames / (n_frames + len(x)), n_frames + len(x), seen + len(x)
            covariance = torch.addmm(hessian.covariance, precise.T, precise, beta=old_share, alpha=1 / n_frames)
            hessian = replace(hessian, covariance=covariance, ridge=hessian.ridge * old_share)
            if isinstance(rule, ProximalADMM):
                weights = rule.absorb(weights, errors.T @ x / -n_frames, old_share, hessian)
            else:
                move = errors.T @ gain.to(x.dtype)
                move = without_diagonal(move, inverse[: layer.n_in]) if hessian.zero_diagonal else move
                weights = weights + move
    if not seen:
        raise InputError("The new frames hold no observed pair of samples, so there is nothing to update with.")
    return History(weights, hessian, n_frames, inverse)


def _add_frames(inverse: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """``A+`` with these frames added, by Woodbury's identity, and the Kalman gain ``x @ A+`` that goes with it."""
    spread = x @ inverse
    innovation = spread @ x.T
    innovation.diagonal().add_(1)
    gain = torch.cholesky_solve(spread, torch.linalg.cholesky(innovation))
    return torch.addmm(inverse, spread.T, gain, alpha=-1), gain


def innovations(currents: Tensor, target: Tensor, hat: Tensor, loss: Loss, gain: Tensor | None) -> Tensor:
    """The errors of the layer's outputs on new frames, ``(frames, neurons)``, by reweighted least squares.

    Errors ``e`` move these frames' currents by ``hat @ e``. The paper's weighted error is unbounded on unseen
    frames, so all but the squared loss are replaced by the adaptive one, at the scale of their own residuals.
    """
    loss = loss if isinstance(loss, SquaredLoss) else AdaptiveLoss()
    terms = loss.prepare(target, currents.dtype)
    if isinstance(loss, SquaredLoss):
        errors = loss.residual_(currents.clone(), terms)
    else:
        # Large errors are not outliers yet: they are where the weights have the most to learn.
        errors = (terms[1] - currents).where(target.abs() < 1 - WORKING_PRECISION, 0)
    for _ in range(3):
        moved = hat @ errors
        if isinstance(loss, AdaptiveLoss):
            loss.count(census := ResidualCensus(target.shape[1], currents.device), currents + moved, terms)
            if found := census.estimate():
                # Every frame counts in full in the Hessian, so a sample wrongly set aside would lock an error in.
                loss.noise = found[0]._replace(input=6 * found[0].input)
        errors = loss.residual_(currents + moved, terms).add_(moved)
    return errors if gain is None else errors / gain


def without_diagonal(free: Tensor, inverse: Tensor) -> Tensor:
    """The least-squares solution with a zero diagonal, from the free one: ``W[i] - W[i, i] / P[i, i] * P[i]``."""
    result, rows = free.clone(), inverse[: len(free)].to(free.dtype)
    result[: len(rows)].addcmul_((free.diagonal()[: len(rows)] / rows.diagonal()).unsqueeze(1), rows, value=-1)
    result.diagonal()[: len(rows)].zero_()
    return result
