import numpy as np
import pytest
import torch

from cornn_lightning import InputError
from cornn_lightning.datamodules import ChaoticDataModule

NOISY = {"measurement": "gaussian", "random_units": True}


def kept_per_frame(signals):
    return float((signals[1:] * signals[:-1]).sum() / signals.square().sum())


def test_the_parts_add_up_to_the_recording():
    clean = ChaoticDataModule(20, 499, n_trials=4, **NOISY)
    data = ChaoticDataModule(20, 499, n_trials=4, drift=0.3, bleaching=0.3, artefacts=2, glitches=0.003, **NOISY)
    faded = data.true_gain * (data.true_bleaching - 1) * (data.true_rates + 3)
    left = data.activity - clean.activity - faded - data.true_drift - data.true_artefact
    assert left[~data.true_glitches].abs().max() < 1e-12 and data.true_glitches.sum() == 6
    assert (left[data.true_glitches] / data.true_gain).std() == pytest.approx(3, rel=0.2)
    assert torch.linalg.matrix_rank(data.true_artefact.flatten(0, 1)) == 2
    assert (data.true_bleaching[-1, -1].log() + 0.3).abs().max() <= 0.15 and data.true_bleaching[0, 0].min() == 1
    assert torch.equal(
        data.true_artefact, ChaoticDataModule(20, 499, n_trials=4, artefacts=2, **NOISY).true_artefact
    )


def test_drift_and_artefacts_have_their_size_and_their_time():
    data = ChaoticDataModule(100, 3000, drift=0.3, artefacts=2, artefact_time=5)
    assert data.true_drift.std() == pytest.approx(0.3, rel=0.1)
    assert data.true_drift.diff(dim=1).std() == pytest.approx(0.3 * (2 / 1000) ** 0.5, rel=0.02)
    assert kept_per_frame(data.true_artefact[0]) == pytest.approx(np.exp(-1 / 5), abs=0.03)


def test_hidden_inputs_enter_the_currents():
    data = ChaoticDataModule(30, 1000, hidden_inputs=3, input_noise=0, conversion_noise=0)
    rates, hidden = data.activity[0], data.true_hidden_inputs[0]
    currents = rates[:-1] @ data.true_weight.T + hidden @ data.true_hidden_loadings.T
    torch.testing.assert_close(rates[1:], 0.9 * rates[:-1] + 0.1 * currents.tanh())
    assert kept_per_frame(hidden) == pytest.approx(np.exp(-1 / 20), abs=0.02)


def test_each_neuron_has_its_own_indicator():
    decay = np.array([2.0, 5, 11])
    data = ChaoticDataModule(3, 40, n_trials=2, measurement="calcium", indicator_decay=decay, measurement_noise=0)
    trace, kept = data.activity.numpy(), np.exp(-1 / decay)
    np.testing.assert_allclose(trace[:, 1:], kept * trace[:, :-1] + (1 - kept) * data.true_rates[:, 1:].numpy())


@pytest.mark.parametrize(
    "bad", [{"drift": -1}, {"artefacts": 1.5}, {"artefact_time": 0}, {"glitches": 3}, {"indicator_decay": [1, 2]}]
)
def test_a_bad_trouble_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        ChaoticDataModule(5, 40, **bad)
