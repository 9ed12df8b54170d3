"""A measurement model of your own: a calcium indicator that saturates, trained with a stock Trainer."""

import lightning as L
import torch

from cornn_lightning import CORNN
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.model import Calcium


class Saturating(Calcium):
    """Fluorescence follows ``1 - exp(-calcium)``. Its name makes it ``measurement="saturating"``."""

    def response(self, trace):
        calcium = trace + 1  # a trace runs from -1 to 1, and so should the response
        return 2 * torch.expm1(-calcium) / torch.expm1(torch.tensor(-2.0)) - 1


truth = ChaoticDataModule(
    30, 80, n_trials=30, alpha=0.2, input_noise=0.1, measurement="calcium", indicator_decay=4, measurement_noise=0
)
fluorescence = Saturating(30).response(truth.activity)
fluorescence += 0.03 * torch.randn(fluorescence.shape, generator=torch.Generator().manual_seed(0))

found = {}
for kind in ("calcium", "saturating"):
    model = CORNN(30, measurement=kind, indicator_decay=4, alpha="auto", bias=True)
    trainer = L.Trainer(max_epochs=30, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, RecordingDataModule(fluorescence))
    found[kind] = float(weight_correlation(model.recurrent_weight, truth.true_weight))
    print(f"{kind}: the weights correlate with the true ones at {found[kind]:.2f}")
