import pytest
import torch

from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.latent import regressions


@pytest.mark.parametrize(
    ("plenty", "wakes", "is_kept"), [(2**22, False, False), (100, False, True), (100, True, False)]
)
def test_earlier_regressions_are_kept_only_for_a_large_recording_of_the_same_neurons(
    plenty, wakes, is_kept, monkeypatch
):
    monkeypatch.setattr(regressions, "_PLENTY", plenty)
    activity = ChaoticDataModule(20, 800, input_noise=0.3, measurement="gaussian").activity[0].clone()
    activity[: 600 * wakes, 0] = 0
    trial, final = DynamicalModel(20), DynamicalModel(20)
    state = regressions.fit_regressions(trial, Settings(), Trials.build(activity[:600]).frozen())
    regressions.fit_regressions(final, Settings(), Trials.build(activity).frozen(), (trial.regressions, state))
    assert final.regressions.stride == trial.regressions.stride and final.regressions.measurement.active.all()
    assert torch.equal(final.regressions.recurrent_weight, trial.regressions.recurrent_weight) == is_kept
