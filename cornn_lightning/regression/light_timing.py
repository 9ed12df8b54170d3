"""Whether light shows in the frame in which it is on, as in spikes binned on its clock, or in the next."""

import torch
from scipy.signal import lfilter
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials

_SAMPLED_FRAMES, _SAMPLED_NEURONS, _LAGS = 30_000, 64, 4
_DECAYS = (0.0, 0.5, 0.75, 0.9)  # behind noise, a neuron's past is slow to catch up with a response


def timing_evidence(trials: Trials) -> Tensor:
    """Vuong's test of the two timings: the sum of the samples' log-likelihood ratios, and that of their squares.

    Each lit neuron is regressed on its own past and its light. A positive sum speaks for the light's own frame.
    The sums of separate trials add up.
    """
    is_lit = torch.zeros(trials.n_neurons, dtype=torch.bool)
    for trial in trials:
        if trial.stimulation is not None:
            is_lit |= trial.stimulation[trial.start : trial.stop].ne(0).any(0).cpu()
    if not is_lit.any():
        return torch.zeros(2)
    chunk = trials.of_neurons(spread_sample(is_lit, _SAMPLED_NEURONS)).sample(_SAMPLED_FRAMES, _LAGS, 0)
    assert chunk.stimulation is not None
    traces = chunk.unsmoothed(trials.smoothing).double().T
    traces = traces - traces.nanmean(1, keepdim=True)
    is_used = traces.isfinite() & (chunk.before > 0)
    traces = traces.nan_to_num()
    past = [traces.roll(lag, 1) * (chunk.before >= lag) for lag in range(1, _LAGS + 1)]
    basis = torch.stack([*past, torch.ones_like(traces)], dim=2) * is_used.unsqueeze(2)
    inverse = torch.linalg.pinv(basis.mT @ basis, hermitian=True)

    def unexplained(values: Tensor) -> Tensor:
        values = (values * is_used).unsqueeze(2)
        return (values - basis @ (inverse @ (basis.mT @ values)))[..., 0]

    def squared_errors(light: Tensor, decay: float) -> Tensor:
        drive = unexplained(torch.from_numpy(lfilter([1], [1, -decay], light.numpy())))
        gain = (drive * left).sum(1, keepdim=True) / drive.square().sum(1, keepdim=True)
        return (left - gain.nan_to_num(0, 0, 0) * drive).square_()

    left, light = unexplained(traces), chunk.stimulation.double().T
    left = (left / (left.square().sum(1) / is_used.sum(1)).sqrt().unsqueeze(1)).nan_to_num(0, 0, 0)
    same, following = (
        min((squared_errors(shifted, decay) for decay in _DECAYS), key=lambda errors: float(errors.sum()))
        for shifted in (light, light.roll(1, 1) * (chunk.before > 0))
    )
    ratios = (following - same) / 2
    return torch.stack([ratios.sum(), ratios.square().sum()]).float()
