"""For experimenters: from a file to a model, a verdict and a report.

Run ``python examples/with_a_recording.py [FILE]``. With no file, it first writes a simulated one.
"""

import sys

import pandas as pd
import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.report import write_report


def simulated_file(path="simulated-recording.csv"):
    """60 neurons at 20 Hz, in arbitrary units and with measurement noise."""
    torch.manual_seed(0)
    rates = ChaoticDataModule(60, 6000, input_noise=0.3).activity[0]
    table = pd.DataFrame((1000 + 200 * (rates + 0.4 * torch.randn_like(rates))).numpy()).add_prefix("cell ")
    table.insert(0, "Time (s)", table.index / 20)
    table.to_csv(path, index=False)
    return path


recording = cornn.read(sys.argv[1] if len(sys.argv) > 1 else simulated_file())
model = cornn.fit(recording)
forecast = model.forecast(recording, horizon=10)
model.save("model.ckpt")
write_report(model, "report.html")
print("Wrote model.ckpt and report.html.")
