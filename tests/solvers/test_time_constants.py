"""The shortcut to one alpha for all neurons, and alphas that the data cannot set."""

import numpy as np
import pytest
from problems import train

from cornn_lightning import CORNN
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def fitted(data, epochs):
    train(model := CORNN(data.n_observed, alpha="auto"), RecordingDataModule(data.activity, validation=0), epochs)
    return model


@pytest.mark.parametrize("slower", [0.1, 0.097])
def test_a_common_alpha_is_kept_only_if_the_data_confirm_it(slower):
    alpha = np.where(np.arange(100) % 10, 0.1, slower)
    data = ChaoticDataModule(100, 200, n_trials=15, alpha=alpha, g=5.0, conversion_noise=1e-3)
    assert fitted(data, 2).alpha.unique().numel() == 1
    model = fitted(data, 18)
    assert model.solver.outcome().has_common_alpha == (slower == 0.1)
    assert model.alpha[::10].median() == pytest.approx(slower, rel=0.005)


@pytest.mark.parametrize("n_trials", [1, 30])
def test_alpha_is_right_or_else_reported(n_trials):
    alpha = np.random.default_rng(0).uniform(0.05, 0.2, 60)
    model = fitted(ChaoticDataModule(60, 50, n_trials=n_trials, alpha=alpha, g=1.5, input_noise=0.1), 50)
    is_wrong = np.abs(np.log(model.alpha.numpy() / alpha)) > np.log(1.5)
    assert set(is_wrong.nonzero()[0]) <= set(model.unset_time_constants)
    assert is_wrong.any() if n_trials == 1 else not model.unset_time_constants
