import math

import pytest
import torch

from cornn_lightning import InputError
from cornn_lightning.datamodules import ChaoticDataModule, FlipFlopDataModule


def test_the_true_rates_do_not_depend_on_the_measurement():
    exact = ChaoticDataModule(10, 50)
    for kind in ("gaussian", "calcium", "poisson"):
        data = ChaoticDataModule(10, 50, measurement=kind)
        assert torch.equal(data.true_rates, exact.activity) and not torch.equal(data.activity, exact.activity)
        assert torch.equal(next(data.trials("train").chunks()).activity, data.activity[0])


def test_gaussian_noise_in_random_units():
    data = FlipFlopDataModule(
        32, 20, n_observed=9, measurement="gaussian", measurement_noise=0.3, random_units=True
    )
    noise = (data.activity - data.true_offset) / data.true_gain - data.true_rates
    assert noise.shape == (20, 101, 9) and noise.std() == pytest.approx(0.3, rel=0.03)
    assert data.true_gain.min() >= 0.5 and data.true_gain.std() > 0.1


def test_the_indicator_is_exponential_with_unit_gain():
    data = ChaoticDataModule(5, 40, measurement="calcium", indicator_decay=4, measurement_noise=0)
    trace, kept = data.activity[0], math.exp(-1 / 4)
    torch.testing.assert_close(trace[1:], kept * trace[:-1] + (1 - kept) * data.true_rates[0, 1:])
    torch.testing.assert_close(trace[0], data.true_rates[0, 0])


def test_counts_have_the_mean_and_the_variance_of_their_rate():
    data = ChaoticDataModule(30, 2000, measurement="poisson", mean_count=3)
    mean = 3 * (1 + data.true_rates)
    assert (data.activity - mean).mean() == pytest.approx(0, abs=0.03) and not (data.activity % 1).any()
    assert (data.activity - mean).square().mean() == pytest.approx(float(mean.mean()), rel=0.03)
    with pytest.raises(InputError, match="no gain or offset"):
        ChaoticDataModule(measurement="poisson", random_units=True)
