"""What a joint fit by several processes depends on, as far as one process can show it."""

import numpy as np
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.model import Measurement
from cornn_lightning.solvers.latent import session_units
from cornn_lightning.solvers.latent.drift import Drift
from cornn_lightning.solvers.latent.ranks import Ranks
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.sources import as_trials
from tests.experiments import Brain

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def test_all_ranks_get_the_same_sessions(monkeypatch):
    brain = Brain(4)
    trials, shares = as_trials([brain.session(n_frames, np.arange(4)) for n_frames in (30, 2, 3)]), []
    for rank in range(3):
        monkeypatch.setattr(torch.distributed, "get_rank", lambda rank=rank: rank)
        shares.append([(trial.session, trial.length) for trial in Ranks(3).share(trials)])
    assert shares == [[(0, 10), (2, 1)]] * 3


def test_the_drift_passes_through_a_lone_precise_sample():
    table = Table(Trials.build(np.zeros((40, 15))), Measurement(15, 0), torch.float32)
    weights = 1e8 * torch.eye(table.length)[1:16]  # as a short session leaves them
    drift = Drift(table, weights, torch.ones(15, 1), 0.0).solve(weights)
    torch.testing.assert_close(drift[weights > 0], torch.ones(15), rtol=0, atol=1e-3)


def test_a_run_that_resumes_from_the_model_keeps_the_sessions_units(monkeypatch):
    brain = Brain(12)
    data = RecordingDataModule([brain.session(300, np.arange(12)) for _ in range(2)], validation=0)
    first, resumed = (cornn.CORNN(12, measurement="gaussian", bias=True, alpha="auto", tol=0) for _ in range(2))
    (trainer := quiet_trainer(3)).fit(first, data)
    trainer.save_checkpoint("run.ckpt")
    checkpoint = torch.load("run.ckpt")
    del checkpoint["cornn"]["resume_state"]["progress"]  # the rates, which ranks do not save
    torch.save(checkpoint, "run.ckpt")
    monkeypatch.setattr(session_units, "corrected", lambda units, *_: units)  # so that they are not fitted again
    quiet_trainer(4).fit(resumed, data, ckpt_path="run.ckpt")
    before, after = (model.solver._state["units"]["gains"] for model in (first, resumed))
    assert (before - 1).abs().max() > 0.01 and torch.equal(after, before)
