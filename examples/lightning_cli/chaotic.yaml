# A simulated network, whose true weights are known.
seed_everything: 0
model:
  alpha: 0.1
data:
  class_path: cornn_lightning.datamodules.ChaoticDataModule
  init_args:
    n_neurons: 200
    n_steps: 3000
trainer:
  max_epochs: 100  # the solver stops by itself once it has converged
  log_every_n_steps: 1
  callbacks:
    - class_path: cornn_lightning.callbacks.WeightCorrelation
    - class_path: cornn_lightning.callbacks.R2
      init_args:
        horizon: 10
