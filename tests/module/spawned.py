"""Fits in one process and then in two that Lightning starts itself. The DDP test runs this as a script."""

import sys

import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.fitting.trainer import quiet_trainer


def outcome(model, data):
    found = {"converged": float(model.converged), "weights": model.recurrent_weight.clone()}
    found["l2"], found["iterations"] = model.solver.outcome()[1:3]
    return found | {"updated": model.partial_fit(data.activity[0]).recurrent_weight}


def fit_both(data, forked, spawned):
    model = cornn.CORNN(10).double()
    model.hparams.l2 = 1e-3
    quiet_trainer(60, **forked).fit(model, data)
    fitted = cornn.fit(data.activity, measurement="filtered", dynamics="rate", dtype=torch.float64, **spawned)
    return outcome(model, data), outcome(fitted, data), fitted.metrics["solver"]["history"]["change"]


if __name__ == "__main__":
    data = ChaoticDataModule(10, 100, n_trials=6, input_noise=0.3, chunk_frames=101)
    several = ({"strategy": name, "devices": 2} for name in ("ddp_notebook", "ddp_spawn"))
    torch.save([fit_both(data, {}, {"verbose": False}), fit_both(data, *several)], sys.argv[1])
