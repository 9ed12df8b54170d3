"""How strongly to regularise the coupling, by cross-validating its linearisation on Gram matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import fold_ranges, fold_weights, spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.causal_filter import CausalFilter

_L2_GRID = 10.0 ** torch.arange(-4, 4.1, 0.25, dtype=torch.float64)  # times the variance of a state
_BYTES_FOR_FOLDS = 2**25


class Coupling(NamedTuple):
    l2: float
    feedback: Tensor
    """What the linear fit adds to the share of its own state that each neuron keeps."""


def choose(model: DynamicalModel, causal_filter: CausalFilter, trials: Trials, l2: float | None) -> Coupling:
    """Regress what each neuron's own past leaves unexplained on the population's state, in one pass.

    One eigendecomposition for each fold serves every value of l2. A given ``l2`` is kept.
    """
    measurement, stride, n = model.measurement, model.stride, model.n_neurons
    width, sample = n + model.n_inputs + 1, spread_sample(measurement.active)
    n_folds = min(max(_BYTES_FOR_FOLDS // (8 * width**2), 2), 8)
    grams = torch.zeros(n_folds, width, width, dtype=torch.float64)
    crosses = torch.zeros(n_folds, width, len(sample), dtype=torch.float64)
    squares, cross = torch.zeros(n_folds, dtype=torch.float64), torch.zeros(width, n)
    seen, n_pairs = 0, trials.n_pairs(stride)
    for chunk in trials.chunks(model.lookback, stride, description="Choosing l2"):
        rates, rows = measurement.encode(chunk.activity), chunk.origins(stride)
        estimate = causal_filter.unbounded(rates, chunk, rows)
        left = (rates[shift(rows, stride)] - causal_filter.own_forecast(estimate, stride)).float().nan_to_num_()
        x = torch.nn.functional.pad(model.regressors(estimate.rates, chunk, rows).float(), (0, 1), value=1)
        cross.addmm_(x.T, left)
        for fold, part in fold_ranges(seen, len(x), n_pairs, n_folds):
            grams[fold] += x[part].T @ x[part]
            crosses[fold] += x[part].T @ left[part, sample]
            squares[fold] += left[part, sample].square().sum()
        seen += len(x)

    gram = grams.sum(0)
    centred, centred_cross, _ = _centred(gram, cross.double())
    if l2 is None:
        grid = _L2_GRID * float(centred.diagonal()[:n][measurement.active].mean() / seen + 1e-12)
        errors = torch.stack([_fold_errors(grams, crosses, fold, grid * seen) for fold in range(n_folds)])
        l2 = float(grid[(fold_weights(squares, grams[:, -1, -1]) @ errors).argmin()])
    centred.diagonal().add_(l2 * seen + 1e-6 * centred.diagonal().mean() + 1e-30)
    own_slope = torch.linalg.solve(centred, centred_cross).diagonal()
    return Coupling(l2, own_slope * model.fading().double())


def _centred(gram: Tensor, cross: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sums with the constant, which is the last regressor, projected out; and the regressors' means."""
    mean = gram[:-1, -1] / gram[-1, -1].clamp(min=1)
    return gram[:-1, :-1] - mean.outer(gram[-1, :-1]), cross[:-1] - mean.outer(cross[-1]), mean


def _fold_errors(grams: Tensor, crosses: Tensor, fold: int, ridges: Tensor) -> Tensor:
    """For each ridge, by how much a fit to the other folds changes this fold's squared error."""
    rest_gram, rest_cross = grams.sum(0) - grams[fold], crosses.sum(0) - crosses[fold]
    gram, cross, mean = _centred(rest_gram, rest_cross)
    values, vectors = torch.linalg.eigh(gram)
    # Maps the regressors and the constant to the centred principal components.
    basis = torch.cat([vectors, -(mean @ vectors).unsqueeze(0)])
    fitted = vectors.T @ cross
    intercept = rest_cross[-1] / rest_gram[-1, -1].clamp(min=1)
    agreement = (fitted * (basis.T @ (crosses[fold] - grams[fold, -1].outer(intercept)))).sum(1)
    overlap = (basis.T @ grams[fold] @ basis) * (fitted @ fitted.T)
    gains = 1 / (values.clamp(min=0) + ridges.unsqueeze(1))
    return ((gains @ overlap) * gains).sum(1) - 2 * gains @ agreement
