"""For Lightning users: recover a chaotic network's weights. Then run ``tensorboard --logdir lightning_logs``."""

import lightning as L

from cornn_lightning import CORNN
from cornn_lightning.callbacks import R2, WeightCorrelation
from cornn_lightning.datamodules import ChaoticDataModule

data = ChaoticDataModule(n_neurons=200, n_steps=3000, seed=0)
model = CORNN(n_neurons=200, alpha=0.1)
trainer = L.Trainer(max_epochs=100, callbacks=[WeightCorrelation(), R2()], log_every_n_steps=1)
trainer.fit(model, data)  # an epoch is an iteration, and the run stops when the solver has converged
(scores,) = trainer.test(model, data)
