"""Small problems and short runs for the baselines' tests."""

import warnings

import torch

from cornn_lightning import CORNN, ConvergenceWarning
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer

BASELINES = ("newton", "adam", "sgd", "bptt", "force")
N, INPUTS, ALPHA = 6, 2, 0.4


def problem(n_steps=40, n_trials=3, **options):
    """Rates and inputs of a driven network that seldom saturates."""
    options = {"g": 1.2, "input_level": 0.3, "input_noise": 0.05, "alpha": ALPHA, **options}
    data = ChaoticDataModule(N, n_steps, n_trials=n_trials, n_inputs=INPUTS, **options)
    return data.activity.clone(), data.inputs.clone()


def build(solver, dtype=torch.float64, **options):
    return CORNN(N, INPUTS, **{"alpha": ALPHA, "solver": solver, **options}).to(dtype)


def train(model, rates, inputs, epochs, chunk_frames=None, ckpt_path=None, **trainer_options):
    data = RecordingDataModule(rates, inputs, validation=0, chunk_frames=chunk_frames)
    with quiet_lightning():
        warnings.simplefilter("ignore", ConvergenceWarning)
        quiet_trainer(epochs, **trainer_options).fit(model, data, ckpt_path=ckpt_path)
    return model


def weights(model):
    """All parameters as one matrix, with the bias last."""
    return torch.cat([part.detach().reshape(N, -1) for part in model.network.linear.parameters()], dim=1)


def started(solver, **options):
    """A model that goes on from fixed random weights, and those weights."""
    model = build(solver, init="current", **{"self_connections": True, **options})
    generator = torch.Generator().manual_seed(1)
    for parameter in model.network.linear.parameters():
        parameter.data.normal_(0, 0.3, generator=generator)
    if not model.hparams.self_connections:
        model.network.linear.weight.data.fill_diagonal_(0)
    return model, weights(model)


def pairs(rates, inputs):
    """The paper's x, with a constant last, and its d."""
    x = torch.cat([rates[:, :-1], inputs, torch.ones_like(inputs[..., :1])], dim=-1)
    return x.flatten(0, 1), ((rates[:, 1:] - (1 - ALPHA) * rates[:, :-1]) / ALPHA).flatten(0, 1)


def cross_entropy(predicted, target):
    target = target.clamp(-1 + 1e-6, 1 - 1e-6)
    return -((1 + target) * ((1 + predicted) / 2).log() + (1 - target) * ((1 - predicted) / 2).log()) / 2
