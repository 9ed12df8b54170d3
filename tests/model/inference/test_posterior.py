"""With tiny loadings tanh is linear, and the posterior of a low-rank model is that of a Gaussian."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, solve_triangular
from scipy.stats import multivariate_normal

from cornn_lightning.analysis import AnalyzableModel
from cornn_lightning.model.sensors import Calcium, Gaussian

N_NEURONS, RANK, ALPHA, TINY = 5, 2, 0.3, 1e-2
LENGTHS = (24, 13)
CASES = {
    "white noise": {},
    "gaps": {"missing": 0.3},
    "autoregressive noise": {"colour": 0.6},
    "an indicator": {"kept": 0.7},
    "an indicator and gaps": {"kept": 0.7, "missing": 0.3},
}


class Linear:
    """A model with an input and light, samples of it, and all its states and samples as one Gaussian."""

    def __init__(self, missing=0.0, colour=0.0, kept=0.0):
        rng, n, eye = np.random.default_rng(0), sum(LENGTHS), np.eye(N_NEURONS)
        loadings, feedback = TINY * rng.normal(size=(N_NEURONS, RANK)), np.array([[0.7, -0.9], [0.8, 0.6]])
        readout, gain = np.linalg.pinv(loadings).T @ feedback.T, TINY * rng.normal(size=N_NEURONS)
        factor, bias, start = rng.normal(size=(RANK, 1)), np.array([0.2, -0.1]), np.array([0.5, -1.0])
        noise, first = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([[1, -0.3], [-0.3, 0.6]])
        center, scale, deviation = rng.normal(size=N_NEURONS), rng.uniform(50, 200, N_NEURONS), TINY / 2
        inputs, light = rng.normal(size=(n, 1)), (rng.random((n, N_NEURONS)) < 0.2).astype(float)

        self.model = model = AnalyzableModel(N_NEURONS, 1, alpha=ALPHA, rank=RANK).double()
        model.use_sensor(Calcium if kept else Gaussian)
        values = {
            "network.loadings": loadings,
            "network.readout": readout,
            "network.input_factor": factor,
            "network.latent_bias": bias,
            "network.process_noise": noise,
            "network.initial_mean": start,
            "network.initial_covariance": first,
            "measurement.center": center,
            "measurement.scale": scale,
            "measurement.indicator": kept,
            "own_noise.weight": [colour, 0, 0, 0],
            "own_noise.dispersion": (deviation / 2) ** 2,
            "stimulation_gain": gain,
        }
        for name, value in values.items():
            model.state_dict()[name].copy_(torch.tensor(value, dtype=torch.float64))

        before = block_diag(*(np.eye(length, k=-1) for length in LENGTHS))
        follows = before.sum(1)
        lit = np.linalg.solve(np.eye(n) - (1 - ALPHA) * before, ALPHA * before @ light) * gain
        pushes = np.where(follows[:, None], ALPHA * before @ (inputs @ factor.T + bias + lit @ readout), start)
        step = (1 - ALPHA) * np.eye(RANK) + ALPHA * feedback
        response = np.linalg.inv(np.eye(n * RANK) - np.kron(before, step))
        self.mean = response @ pushes.ravel()
        self.covariance = response @ block_diag(*(noise if each else first for each in follows)) @ response.T

        indicator = np.linalg.solve(np.eye(n) - kept * before, np.diag(1 - kept * follows))
        self.sensor = np.kron(indicator, scale[:, None] * loadings)
        self.offset = (center + scale * (indicator @ lit)).ravel()
        root = np.kron(
            solve_triangular(np.eye(n) - colour * before, np.eye(n), lower=True), eye * scale * deviation
        )
        self.of_samples = self.sensor @ self.covariance @ self.sensor.T + root @ root.T
        self.expected = self.sensor @ self.mean + self.offset
        self.samples = rng.multivariate_normal(self.expected, self.of_samples, method="cholesky")
        self.samples[rng.random(len(self.samples)) < missing] = np.nan
        self.activity, self.inputs, self.light = (
            np.split(part, LENGTHS[:1]) for part in (self.samples.reshape(n, -1), inputs, light)
        )

    def given(self, seen):
        """The mean and the covariance of all states, given these samples."""
        with_samples = (self.covariance @ self.sensor.T)[:, seen]
        gain = with_samples @ np.linalg.inv(self.of_samples[seen][:, seen])
        return self.mean + gain @ (self.samples - self.expected)[seen], self.covariance - gain @ with_samples.T


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_and_the_likelihood_are_those_of_the_dense_gaussian(case):
    linear = Linear(**CASES[case])
    found, seen = (
        linear.model.infer(linear.activity, linear.inputs, stimulation=linear.light),
        linear.samples > -np.inf,
    )
    (mean, covariance), sensor = linear.given(seen), linear.sensor
    deviation = np.sqrt(np.diag(sensor @ covariance @ sensor.T))
    np.testing.assert_allclose(torch.cat(found.latents).ravel(), mean, atol=0.01)
    assert abs((torch.cat(found.rates).ravel().numpy() - sensor @ mean - linear.offset) / deviation).max() < 0.05
    np.testing.assert_allclose(torch.cat(found.deviation).ravel(), deviation, rtol=0.01)
    exact = multivariate_normal(linear.expected[seen], linear.of_samples[seen][:, seen]).logpdf(
        linear.samples[seen]
    )
    assert found.log_likelihood == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("case", CASES)
def test_a_forecast_is_the_mean_of_a_later_sample_given_the_earlier_ones(case):
    linear, horizon = Linear(**CASES[case]), 3
    found = linear.model.forecast(linear.activity, horizon, linear.inputs, stimulation=linear.light)
    frames, errors = np.arange(len(linear.samples)) // N_NEURONS, linear.samples - linear.expected
    for origin in (0, 1, 10, 20, 24, 33):
        seen, wanted = (frames <= origin) & ~np.isnan(errors), frames == origin + horizon
        change = linear.of_samples[wanted][:, seen] @ np.linalg.solve(
            linear.of_samples[seen][:, seen], errors[seen]
        )
        np.testing.assert_allclose(torch.cat(found)[origin], linear.expected[wanted] + change, atol=0.03)
