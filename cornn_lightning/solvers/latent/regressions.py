"""What the forecast adds to the network: a filtered model of the same recording, and the blend of the two.

The filter knows each neuron's own past in more detail than the network does. It has no say in the weights.
"""

from typing import Any

import torch

from cornn_lightning.data.folds import spread_sample, steady_slope
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.filtered import FilteredSolver

_MOST_ITERATIONS, _BLENDED_FRAMES = 30, 1000
_TOLERANCE = 0.1  # tanh is nearly linear here, so the next step would be a tenth of the last
_PLENTY, _FRAMES_TO_CALIBRATE = 2**22, 4000  # the first in values
Earlier = tuple[DynamicalModel, dict[str, Any]]
"""Regressions, with what :func:`fit_regressions` gave."""


def _solver(regressions: DynamicalModel, settings: Settings, learn_stride: bool = False) -> FilteredSolver:
    shared = {name: getattr(settings, name) for name in ("self_connections", "constraints", "horizon")}
    tol = None if settings.constraints else _TOLERANCE
    own = Settings(measurement="filtered", learn_alpha=True, learn_stride=learn_stride, tol=tol, **shared)
    return FilteredSolver(regressions, own)


def fit_regressions(
    model: DynamicalModel, settings: Settings, trials: Trials, earlier: Earlier | None = None
) -> dict[str, Any]:
    """Set ``model.regressions``, and give what :func:`update_regressions` needs.

    An ``earlier`` fit to most of these trials gives the stride. In a large recording it is kept whole.
    """
    weight, regressions = model.recurrent_weight, model.blank_regressions()
    if earlier is not None:
        is_large = trials.n_frames * trials.n_neurons >= _PLENTY and trials.n_sessions == 1
        if is_large and torch.equal(earlier[0].measurement.active.cpu(), survey_of(trials).active):
            model.regressions = earlier[0].to(weight.device)
            return earlier[1]
        regressions.stride = earlier[0].stride
    solver = _solver(regressions, settings, learn_stride=earlier is None)
    regressions.state_estimate.to(weight)
    regressions.measurement.normalize(survey_of(trials), "standard")
    # The filter and the summed ridge have few unknowns, which a part of a large recording sets as well.
    some = trials.thinned(max(_PLENTY // 2 // trials.n_neurons, _FRAMES_TO_CALIBRATE, 2 * trials.n_neurons))
    some = trials if survey_of(trials).looks_like_counts else some  # most of whose frames are empty
    solver.training_trials = lambda: some
    solver.calibrate(some)
    solver.settings.l2 = solver.optimizer.l2 * some.n_pairs() / trials.n_pairs()
    optimizer = solver.create_optimizer(distributed=False)

    def chunks() -> Any:
        plans = enumerate(trials.plan(regressions.lookback, regressions.stride))
        return (trials.load(cuts, key).to(weight.device) for key, cuts in plans)

    solver.start(chunks)
    while not solver.converged and optimizer.status.iterations < _MOST_ITERATIONS:
        solver.begin_epoch()
        for chunk in chunks():
            solver.train_chunk(chunk, optimizer.step)
        solver.end_epoch(chunks, optimizer.step)
    solver.finish()
    solver.complete()
    model.regressions = regressions
    return {"stride": regressions.stride, "optimizer": optimizer.state_dict(resumable=False)}


def best_blend(model: DynamicalModel, trials: Trials, horizon: int) -> torch.Tensor:
    """For each horizon, the weight of the network's forecast that holds in most stretches of these trials."""
    regressions = model.regressions
    assert regressions is not None
    horizons = list(range(1, trials.supported_horizon(max(horizon, 10)) + 1))
    chunk = trials.sample(_BLENDED_FRAMES, model.lookback, horizons[-1]).to(model.alpha.device)
    rows, neurons = chunk.origins(horizons[-1]), spread_sample(model.measurement.active)
    rows = torch.arange(len(chunk.after), device=neurons.device)[rows][:: 1 + (model.n_neurons > len(neurons))]
    recorded, scale, slopes = chunk.activity[:, neurons], regressions.measurement.scale[neurons], []
    forecasts = (part.forecasts(chunk, rows, horizons, neurons) for part in (model.network_alone(), regressions))
    for ahead, network, filtered in zip(horizons, *forecasts, strict=True):
        left = recorded[rows + ahead] - filtered
        slopes.append(steady_slope(((network - filtered) / scale).nan_to_num_(), (left / scale).nan_to_num_()))
    return torch.stack(slopes).to(model.blend)


def update_regressions(
    model: DynamicalModel, settings: Settings, state: dict[str, Any], trials: Trials, forgetting: float
) -> dict[str, Any]:
    """Correct the filtered model's weights with new trials, and give its new state."""
    regressions = model.regressions
    assert regressions is not None
    if not trials.n_pairs(state["stride"]):
        return state
    causal_filter, regressions.stride = regressions.state_estimate, state["stride"]
    solver = _solver(regressions, settings)
    regressions.state_estimate, solver.saved_optimizer = causal_filter, state["optimizer"]
    solver.fitted_optimizer()
    solver.update(trials, forgetting)
    return state | {"optimizer": solver.optimizer.state_dict(resumable=False)}
