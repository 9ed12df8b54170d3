"""Fits in one process and then in two that Lightning starts itself. The DDP test runs this as a script."""

import sys

import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer


def outcome(model, activity):
    found = {"converged": float(model.converged), "weights": model.recurrent_weight.clone()}
    found["l2"], found["iterations"] = model.solver.outcome()[1:3]
    return found | {"updated": model.partial_fit(activity[0]).recurrent_weight}


def fit_both(data, forked, spawned):
    model = cornn.CORNN(10).double()
    model.hparams.l2 = 1e-3
    quiet_trainer(60, **forked).fit(model, data)
    fitted = cornn.fit(data.activity, measurement="filtered", dynamics="rate", dtype=torch.float64, **spawned)
    low_rank, counts = cornn.CORNN(10, rank=2).double(), (5 + 5 * data.activity).round()
    quiet_trainer(3, **forked).fit(low_rank, RecordingDataModule(counts, validation=0))
    changes = fitted.metrics["solver"]["history"]["change"]
    return outcome(model, data.activity), outcome(fitted, data.activity), changes, outcome(low_rank, counts)


if __name__ == "__main__":
    data = ChaoticDataModule(10, 100, n_trials=6, input_noise=0.3, chunk_frames=101)
    several = ({"strategy": name, "devices": 2} for name in ("ddp_notebook", "ddp_spawn"))
    torch.save([fit_both(data, {}, {"verbose": False}), fit_both(data, *several)], sys.argv[1])
