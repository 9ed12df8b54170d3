"""The observer against a dense Kalman filter, on activity so faint that tanh is straight."""

import numpy as np
import pytest
import torch

from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.sensors import Gaussian

N, FRAMES, ALPHA, PROCESS, NOISE, AHEAD = 16, 160, 0.2, 0.003, 0.02, 3


def linear_system(kept, seed):
    """The rates, an artefact and a hidden input as one state; and the same as a model."""
    rng = np.random.default_rng(seed)
    artefact, hidden = rng.normal(0, 0.03, (2, N))
    step, shown = np.diag([1 - ALPHA] * N + [kept] * 2), np.column_stack([np.eye(N), artefact, np.zeros(N)])
    step[:N, -1] = ALPHA * hidden
    model = DynamicalModel(N, alpha=ALPHA)
    model.measurement, model.state_estimate = Gaussian(N), Observer(N)
    model.measurement.noise.fill_(NOISE)
    model.state_estimate.process_noise.fill_(PROCESS)
    model.state_estimate.weight_error.zero_()
    for term, loadings in (("artefact", artefact), ("hidden", hidden)):
        setattr(model.nuisance, f"{term}_loadings", torch.tensor(loadings).float()[:, None])
        setattr(model.nuisance, f"{term}_prior", torch.tensor([[kept, 1.0]]))
    return step, shown, np.diag([PROCESS**2] * N + [1 - kept**2] * 2), model


def recording(step, shown, driving, seed):
    rng, states = np.random.default_rng(seed), [np.r_[np.zeros(N), 1, -1]]
    for _ in range(FRAMES - 1):
        states.append(step @ states[-1] + rng.normal(size=N + 2) * driving.diagonal() ** 0.5)
    samples = states @ shown.T + rng.normal(0, NOISE, (FRAMES, N))
    return np.where(rng.random(samples.shape) < 0.2, np.nan, samples)


def dense_forecast(step, shown, driving, samples):
    mean, covariance, found = np.zeros(N + 2), np.eye(N + 2), []
    for frame in samples:
        rows = shown[seen := ~np.isnan(frame)]
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + NOISE**2 * np.eye(len(rows)))
        mean, covariance = mean + gain @ (frame[seen] - rows @ mean), covariance - gain @ rows @ covariance
        found.append(shown @ np.linalg.matrix_power(step, AHEAD) @ mean)
        mean, covariance = step @ mean, step @ covariance @ step.T + driving
    return np.array(found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kept", "tolerance"), [(1.0, 0.01), (0.95, 0.15)])
def test_the_forecast_is_that_of_a_dense_filter_exactly_for_constant_signals_and_nearly_for_others(
    kept, tolerance, seed
):
    *system, model = linear_system(kept, seed)
    samples = recording(*system, seed)
    ours, dense = model.forecast(samples, AHEAD).numpy()[10:], dense_forecast(*system, samples)[10:]
    assert np.linalg.norm(ours - dense) < tolerance * np.linalg.norm(dense)
