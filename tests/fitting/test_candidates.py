import sys

import numpy as np
import pytest

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.fitting import candidates

pytestmark = pytest.mark.usefixtures("short_descents")
NEWCOMER = """
from cornn_lightning.fitting.candidates.filtered import Filtered

class CANDIDATE(Filtered):
    order = -1

    def try_out(self):
        return [attempt._replace(is_decisive=True) for attempt in super().try_out()]

    def variants(self):
        return [{"measurement": "filtered", "self_connections": True, "dynamics": "rate"}]
"""


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_new_file_is_a_new_candidate(tmp_path, monkeypatch):
    rates = ChaoticDataModule(10, 600, input_noise=1.0).activity[0].numpy()
    noisy = 5 + rates + np.random.default_rng(0).normal(0, 0.3, rates.shape)
    assert not cornn.fit(noisy).recurrent_weight.diagonal().any()
    (tmp_path / "newcomer.py").write_text(NEWCOMER)
    monkeypatch.setattr(candidates, "__path__", [*candidates.__path__, str(tmp_path)])
    assert cornn.fit(noisy).recurrent_weight.diagonal().all()
    del sys.modules[f"{candidates.__name__}.newcomer"]


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
@pytest.mark.parametrize("n_neurons", [20, 500])
def test_the_shortcuts_of_a_large_filtered_fit_are_told(n_neurons, capsys):
    activity = np.random.default_rng(0).normal(size=(300, n_neurons)).cumsum(0)
    model = cornn.fit(activity, measurement="filtered")
    assert cornn.CORNN(n_neurons, measurement="filtered").solver.settings.tol == 3e-3
    shortcuts, printed = " ".join(model.metrics["choices"]["shortcuts"]), capsys.readouterr().out
    for words in ("currents were not tried", "before the held-out frames were added", "tol=0.1"):
        assert (words in shortcuts) == (words in printed) == (n_neurons == 500)
