# Your own rates, in about [-1, 1], fitted with sparse weights. For raw activity, use `cornn fit`.
seed_everything: 0
model:
  alpha: 0.1
  bias: true
  constraints:
    - class_path: cornn_lightning.optim.L1
      init_args:
        strength: 1.0e-6
data:
  class_path: cornn_lightning.datamodules.RecordingDataModule
  init_args:
    activity: rates.npy
    validation: 0.2
trainer:
  max_epochs: 300
  log_every_n_steps: 1
  callbacks:
    - class_path: cornn_lightning.callbacks.Pictures
