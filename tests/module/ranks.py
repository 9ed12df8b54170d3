"""Fits the same problems on one process or two."""

import torch
from torch.utils.data import DataLoader, TensorDataset

import cornn_lightning as cornn
from cornn_lightning.data import checks
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import L1

CASES = {
    "weighted": {"loss": "weighted"},
    "adaptive": {},
    "admm": {"loss": "huber", "constraints": L1(1e-3)},
    "alpha": {"alpha": "auto"},
    "own loader": {"loss": "huber"},
    "one chunk": {"loss": "huber"},
}


def fit_all(**options):
    weights = {}
    for name, settings in CASES.items():
        chunk_frames = 1000 if name == "one chunk" else 101
        data = ChaoticDataModule(20, 100, n_trials=5, input_noise=0.1, chunk_frames=chunk_frames)
        loader = DataLoader(TensorDataset(data.activity), batch_size=2) if name == "own loader" else data
        model = cornn.CORNN(20, bias=True, tol=0, **settings).double()
        trainer = quiet_trainer(5, limit_val_batches=1.0, **options)
        trainer.fit(model, loader)
        weights[name] = model.recurrent_weight
        if loader is data:
            weights[f"{name}: validation"] = trainer.callback_metrics["val_loss"]
    checks._NARROW, few = 10, RecordingDataModule(data.activity[0, :12], validation=0)
    model = cornn.CORNN(20, tol=0).double()
    quiet_trainer(5, **options).fit(model, few)
    checks._NARROW, weights["more neurons than frames"] = 1500, model.recurrent_weight
    for name, activity in {"traces": data.activity, "counts": (5 + 5 * data.activity).round()}.items():
        model, trainer = (
            cornn.CORNN(20, rank=2, tol=0).double(),
            quiet_trainer(3, limit_val_batches=1.0, **options),
        )
        trainer.fit(model, RecordingDataModule(activity, chunk_frames=101))
        weights[f"low rank, {name}"] = model.partial_fit(activity[0]).recurrent_weight
        weights[f"low rank, {name}: validation"] = trainer.callback_metrics["val_loss"]
    weights["fit"] = cornn.fit(
        data.activity, alpha=0.1, dtype=torch.float64, max_iter=12, **options
    ).recurrent_weight
    return weights, trainer.global_rank
