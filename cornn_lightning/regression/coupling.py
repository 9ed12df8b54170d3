"""The time scale and the ridge of the coupling, by cross-validating its linearisation on Gram matrices."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.data.checks import is_wide
from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import fold_ranges, spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement
from cornn_lightning.model.dynamics import fading
from cornn_lightning.model.windows import LOOKBACK, combine, fill_missing, window_means
from cornn_lightning.optim.products import add_lower_gram, mirror_lower
from cornn_lightning.regression.own_history import USUAL_HORIZON, fit_own_history
from cornn_lightning.regression.ridge import L2_GRID, kernel_errors, removed_share, without_constant

_BYTES_FOR_FOLDS = 2**22  # each fold costs an eigendecomposition, so a wide regression gets few
_NEURONS_FOR_STRIDE, _FRAMES_FOR_STRIDE = 160, 6000
_LEAD_FACTOR, _LEAD = 1.25, 0.002  # what a shorter stride must have over a longer one, which forecasts further
_LEAST_KEPT = 0.1


class Coupling(NamedTuple):
    l2: float
    feedback: Tensor
    """What the linear fit adds to the share of its own state that each neuron keeps. It is on the CPU."""
    share: float
    """Of the error that a neuron's own past and the inputs leave on unseen folds, how much the others remove."""


def shares_by_stride(trials: Trials, measurement: Measurement) -> dict[int, float]:
    """:attr:`Coupling.share` among a sample of the neurons, from the longest stride down."""
    trials, measurement = _some_neurons(trials, measurement)
    strides = dict.fromkeys(trials.supported_horizon(stride) for stride in (USUAL_HORIZON, 4, 2, 1))
    return {stride: choose(trials, measurement, stride).share for stride in strides}


def choose_stride(trials: Trials, measurement: Measurement) -> int:
    """The stride at which the coupling removes the largest share of the error."""
    trials, measurement = _some_neurons(trials, measurement)
    best, best_share = 1, -torch.inf
    for stride, share in shares_by_stride(trials, measurement).items():
        # Training takes a source's rate to last for the stride.
        lasts = fit_own_history(trials, measurement, stride).kept[measurement.active.cpu()].median() > _LEAST_KEPT
        if (lasts or stride == 1) and share > _LEAD_FACTOR * best_share + _LEAD:
            best, best_share = stride, share
    return best


def _some_neurons(trials: Trials, measurement: Measurement) -> tuple[Trials, Measurement]:
    if measurement.active.sum() <= _NEURONS_FOR_STRIDE:
        return trials, measurement
    sample = spread_sample(measurement.active, _NEURONS_FOR_STRIDE)
    return trials.of_neurons(sample).head(_FRAMES_FOR_STRIDE), measurement.of_neurons(sample)


def choose(
    trials: Trials, measurement: Measurement, stride: int, alpha: Tensor | None = None, l2: float | None = None
) -> Coupling:
    """Regress what each neuron's own past leaves unexplained on the population's state, in one pass.

    A given ``alpha`` or ``l2`` is kept.
    """
    key = ("coupling", measurement.units, stride, l2, alpha is not None and tuple(alpha.tolist()))
    return trials.remember(key, lambda: _choose(trials, measurement.on(trials.device), stride, alpha, l2))


def own_errors(
    trials: Trials, measurement: Measurement, stride: int
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """For each chunk: the filtered states, their own forecasts' errors, the inputs with a 1, and the trials."""
    history, device = fit_own_history(trials, measurement, stride), trials.device
    of_state, of_forecast = history.state_weights.to(device), history.forecast_weights[-1].to(device)
    for chunk in trials.chunks(LOOKBACK, stride, description="Choosing l2", device=device):
        rates, rows = measurement.encode(chunk.activity).float(), chunk.origins(stride)
        means = window_means(fill_missing(rates, chunk.before), chunk.before, rows)
        errors = (rates[shift(rows, stride)] - combine(means, of_forecast)).nan_to_num_()
        inputs = chunk.mean_inputs(rows, stride)
        others = errors[:, :0] if inputs is None else measurement.encode_inputs(inputs).float()
        yield combine(means, of_state), errors, pad(others, (0, 1), value=1), chunk.trial[rows]


def _choose(
    trials: Trials, measurement: Measurement, stride: int, alpha: Tensor | None, l2: float | None
) -> Coupling:
    kept, n = fit_own_history(trials, measurement, stride).kept, trials.n_neurons
    mean_decay = fading((1 - kept ** (1 / stride) if alpha is None else alpha.cpu()).float(), stride).to(
        trials.device
    )
    if is_wide(n + trials.n_inputs, trials.n_frames):
        return _choose_among_frames(trials, measurement, stride, mean_decay, l2)
    width, sample = n + trials.n_inputs + 1, spread_sample(measurement.active)
    n_folds = min(max(_BYTES_FOR_FOLDS // (8 * width**2), 2), 8)
    lower, cross = mean_decay.new_zeros(n_folds, width, width), mean_decay.new_zeros(width, n)
    crosses = lower.new_zeros(n_folds, width, len(sample), dtype=torch.float64)
    squares = crosses.new_zeros(n_folds)
    seen, n_pairs = 0, trials.n_pairs(stride)
    for states, residuals, others, _ in own_errors(trials, measurement, stride):
        x = torch.cat([states * mean_decay, others], dim=1)
        for fold, part in fold_ranges(seen, len(x), n_pairs, n_folds):
            add_lower_gram(lower[fold], x[part])
            cross += (product := x[part].T @ residuals[part])
            crosses[fold] += product.index_select(1, sample)
            squares[fold] += residuals[part].square().sum(0)[sample].sum()
        seen += len(x)

    grams = torch.stack([mirror_lower(part) for part in lower]).double()
    centred, centred_cross, _ = without_constant(grams.sum(0), cross.double())
    variance = float(centred.diagonal()[:n][measurement.active].mean() / seen + 1e-12)
    grid = L2_GRID * variance if l2 is None else torch.tensor([l2], dtype=torch.float64)
    share, best = removed_share(grams, crosses, squares, n, grid.to(grams) * seen)
    centred.diagonal().add_(grid[best] * seen + 1e-6 * centred.diagonal().mean() + 1e-30)
    own_slope = torch.linalg.inv(centred)[:n].mul_(centred_cross.T).sum(1)
    return Coupling(float(grid[best]), (own_slope * mean_decay.double()).cpu(), share)


def _choose_among_frames(
    trials: Trials, measurement: Measurement, stride: int, mean_decay: Tensor, l2: float | None
) -> Coupling:
    """The same from the frames' inner products, for more neurons than frames. It finds no ``share``."""
    states, residuals, others, _ = map(torch.cat, zip(*own_errors(trials, measurement, stride), strict=True))
    x = torch.cat([states.mul_(mean_decay), others[:, :-1]], dim=1)
    del states
    kernel, n = x.sub_(x.mean(0)) @ x.T, trials.n_neurons
    residuals -= residuals.mean(0)
    if l2 is None:
        grid = L2_GRID * float(x.square().mean(0)[:n][measurement.active].mean() + 1e-12)
        errors = kernel_errors(kernel, residuals[:, spread_sample(measurement.active)], grid.to(x.device) * len(x))
        l2 = float(grid[int(errors.argmin())])
    kernel = kernel.double()
    kernel.diagonal().add_(l2 * len(x) + 1e-5 * kernel.diagonal().mean() + 1e-30)
    dual = torch.cholesky_inverse(torch.linalg.cholesky(kernel)).float() @ residuals
    return Coupling(l2, (dual.mul_(x[:, :n]).sum(0) * mean_decay).double().cpu(), torch.nan)
