"""Fits joint models on two processes."""

import numpy as np
import torch

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.ranks import Ranks
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form
from tests import troubles
from tests.experiments import Brain

BED = troubles.bed("artefact", "common input", "drift", n=40, n_frames=2000)


def weight_gradient(model, ranks):
    """Of the objective at smoothed traces, for two trials, of which each rank then gets one."""
    table = Table(Trials.build(BED.activity.reshape(2, 1000, -1)), model.measurement, torch.float32, 2, ranks)
    problem = exchange.problem_of(model, table, Form(bias=True, self_connections=False))
    problem.at.states.copy_(table.recorded)
    return problem.objective.split(problem.objective(problem.point)[1]).weights


def fit_all(**options):
    model = cornn.fit(BED.activity, measurement="gaussian", dynamics="rate", rank="full", verbose=False, **options)
    brain = Brain(20, g=1.8, input_noise=1.0, alpha=0.2)
    days = [brain.session(400, np.arange(first, first + 16)) for first in (0, 4)]
    sessions = cornn.CORNN(20, measurement="gaussian", bias=True, alpha="auto")
    trainer = quiet_trainer(3, **options)
    trainer.fit(sessions, RecordingDataModule(days, validation=0))
    found = {"weights": model.recurrent_weight.clone(), "sessions": sessions.recurrent_weight}
    found["r of the sessions"] = troubles.r(
        sessions.recurrent_weight, np.asarray(brain.weights_of(sessions.neuron_ids))
    )
    found["gradient"] = weight_gradient(model, Ranks(trainer.world_size))
    found["gradient alone"] = weight_gradient(model, Ranks())
    return found | {"updated": model.partial_fit(BED.activity[:100]).recurrent_weight}, trainer.global_rank
