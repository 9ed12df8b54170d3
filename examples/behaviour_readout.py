"""Train a read-out of behaviour together with a fitted network, inside a LightningModule of your own.

From one frame, the network runs free, and the read-out says what the animal will do on the way.
"""

import argparse

import lightning as L
import torch
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation import pooled_r2

AHEAD = 10


class BehavingNetwork(L.LightningModule):
    def __init__(self, model, n_outputs):
        super().__init__()
        self.model = model
        self.readout = torch.nn.Linear(model.n_neurons, n_outputs)

    def forward(self, first_frames):
        run = self.model.rollout(first_frames, AHEAD)
        return run, self.readout(run)

    def training_step(self, batch, batch_idx):
        activity, behaviour = batch
        run, predicted = self(activity[:, 0])
        # The first term keeps the network a model of the neurons.
        return mse_loss(run, activity) + mse_loss(predicted, behaviour)

    def configure_optimizers(self):
        groups = [{"params": self.model.parameters(), "lr": 3e-3}, {"params": self.readout.parameters()}]
        return torch.optim.Adam(groups, lr=2e-2)


def windows(series):
    """``(windows, AHEAD + 1, columns)``, from ``(trials, time, columns)``."""
    return series.float().unfold(1, AHEAD + 1, 2).flatten(0, 1).mT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    L.seed_everything(0)
    data = ChaoticDataModule(40, 200, n_trials=12, n_observed=20, input_noise=0.1)
    activity = data.activity
    behaviour = data.simulation().rates @ torch.randn(40, 2).double() / 40**0.5  # unrecorded neurons count too

    model = cornn.fit(activity[:9], measurement="exact", dynamics="rate", validation=0, verbose=False)
    fitted_weight = model.recurrent_weight.clone()
    module = BehavingNetwork(model, n_outputs=2)
    loader = DataLoader(TensorDataset(windows(activity[:9]), windows(behaviour[:9])), 128, shuffle=True)
    L.Trainer(max_epochs=parser.parse_args().epochs, logger=False, enable_checkpointing=False).fit(module, loader)

    run, predicted = module(windows(activity[9:])[:, 0])
    activity_r2 = float(pooled_r2(run[:, -1], windows(activity[9:])[:, -1]))
    behaviour_r2 = float(pooled_r2(predicted[:, -1], windows(behaviour[9:])[:, -1]))
    moved = float((model.recurrent_weight - fitted_weight).norm() / fitted_weight.norm())
    print(f"Held-out R², {AHEAD} frames ahead: activity {activity_r2:.2f}, behaviour {behaviour_r2:.2f}.")
    print(f"Training moved the recurrent weights by {moved:.0%}.")
