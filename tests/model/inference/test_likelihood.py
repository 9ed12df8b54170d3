import numpy as np
import pytest
import torch
from scipy import stats

from cornn_lightning.model import own_noise
from cornn_lightning.model.inference.frames import Group
from cornn_lightning.model.sensors import Calcium, Gaussian, Poisson

EXPECTED = np.linspace(0.2, 0.9, 8)
SPIKE, VARIANCE = 0.25, 0.04
COUNTS = np.array([0, 1, 5, 0, 2, 3, 11, 4.0])
N_FRAMES, N_NEURONS, SECOND_TRIAL = 23, 3, 9

both_noises = pytest.mark.parametrize("kind", [Gaussian, Poisson])
with_and_without_gaps = pytest.mark.parametrize("missing", [0, 0.3])


def log_prob(kind, samples, expected, dispersion, uncertainty=0.0):
    return kind(len(samples)).log_prob(
        *(torch.tensor(part, dtype=torch.float64) for part in (samples, expected, dispersion, uncertainty))
    )


def by_scipy(kind, samples, expected, dispersion):
    if kind is Poisson:
        return stats.poisson.logpmf(np.round(samples / dispersion), expected / dispersion)
    return stats.norm.logpdf(samples, expected, np.sqrt(dispersion))


@pytest.mark.parametrize(("kind", "dispersion"), [(Gaussian, VARIANCE), (Calcium, VARIANCE), (Poisson, SPIKE)])
def test_a_sensor_gives_the_density_of_scipy_and_its_mean_over_an_uncertain_value(kind, dispersion):
    samples = SPIKE * COUNTS
    certain = by_scipy(kind, samples, EXPECTED, dispersion)
    np.testing.assert_allclose(log_prob(kind, samples, EXPECTED, dispersion), certain)

    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    mean = weights @ by_scipy(kind, samples, EXPECTED + 0.01 * nodes[:, None], dispersion) / weights.sum()
    found = log_prob(kind, samples, EXPECTED, dispersion, 0.01**2).numpy()
    np.testing.assert_allclose(found - certain, mean - certain, rtol=0.01, atol=1e-12)


class Neurons:
    """Two trials of a few neurons with coloured noise, whose range is from 0 to 1."""

    def __init__(self, kind, missing):
        rng, shape, self.sensor = np.random.default_rng(0), (N_FRAMES, N_NEURONS), kind(N_NEURONS)
        self.sensor.center.fill_(0.5)
        self.sensor.scale.fill_(0.5)
        self.noise = own_noise.OwnNoise(N_NEURONS, len(kind.memory)).double()
        self.noise.weight.copy_(torch.from_numpy(rng.uniform(0.1, 0.6, self.noise.weight.shape)))
        self.noise.dispersion.copy_(torch.tensor([SPIKE, SPIKE] if kind is Poisson else [VARIANCE, 2 * VARIANCE]))
        self.shown, seen = torch.from_numpy(rng.uniform(0.2, 0.8, shape)), rng.random(shape) >= missing
        samples, zero = torch.from_numpy(SPIKE * rng.poisson(2, shape) * seen), torch.zeros(N_NEURONS)
        seen = torch.from_numpy(seen if missing else seen[:, :1]).double()
        self.group = Group(slice(0, N_NEURONS), samples, seen, zero, zero + 1, None)
        self.follows = torch.ones(N_FRAMES, 1, dtype=torch.float64)
        self.follows[[0, SECOND_TRIAL]] = 0

    def predicted(self):
        return own_noise.predict(self.sensor, self.noise, self.group, self.follows, self.shown)

    def by_loop(self, shown):
        """The expected samples, as the docstring of ``OwnNoise`` defines them."""
        is_gain, kept, rows = self.sensor.is_multiplicative, shown.new_tensor(self.sensor.memory)[:, None], []
        for frame, (value, sample, seen) in enumerate(
            zip(shown, self.group.samples, self.group.seen, strict=True)
        ):
            if frame in (0, SECOND_TRIAL):
                errors = exposures = torch.zeros_like(self.noise.weight.T)
            exposure, excess = value if is_gain else 1, errors / (exposures + (SPIKE if is_gain else 1e-10))
            rows.append(value + exposure * (self.noise.weight.T * excess).sum(0))
            errors, exposures = kept * errors + seen * (sample - value), kept * exposures + seen * exposure
        return torch.stack(rows)


@both_noises
@with_and_without_gaps
def test_a_sample_is_predicted_from_its_neurons_earlier_errors_in_the_same_trial(kind, missing):
    neurons = Neurons(kind, missing)
    torch.testing.assert_close(neurons.predicted().expected, neurons.by_loop(neurons.shown))


@both_noises
@with_and_without_gaps
def test_the_gradient_by_the_trace_is_that_of_autograd(kind, missing):
    neurons = Neurons(kind, missing)
    at, shown = neurons.predicted(), neurons.shown.clone().requires_grad_()
    expected, samples = neurons.by_loop(shown), neurons.group.samples
    if kind is Poisson:
        each = torch.distributions.Poisson(expected / SPIKE).log_prob(samples / SPIKE)
    else:
        each = torch.distributions.Normal(expected, at.dispersion.sqrt()).log_prob(samples)
    (each * neurons.group.seen).sum().backward()
    found = own_noise.gradient(neurons.sensor, neurons.noise, neurons.group, neurons.follows, at)
    torch.testing.assert_close(found, shown.grad)


@both_noises
def test_a_forecast_of_the_noise_is_the_prediction_once_the_forecast_samples_are_recorded(kind):
    neurons = Neurons(kind, 0)
    history, ahead = own_noise.History(*(part[[14]] for part in neurons.predicted().history)), []
    for shown in neurons.shown[15:].split(1):
        expected, history = own_noise.advance(neurons.sensor, neurons.noise, slice(None), history, shown)
        ahead.append(expected)
    neurons.group.samples[15:] = torch.cat(ahead)
    torch.testing.assert_close(torch.cat(ahead), neurons.by_loop(neurons.shown)[15:])
