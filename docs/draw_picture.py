"""Draw the README's picture of the demo's fit."""

from pathlib import Path

import cornn_lightning as cornn
from cornn_lightning.cli.demo import simulated
from cornn_lightning.report import plot_overview

if __name__ == "__main__":
    data = simulated()
    figure = plot_overview(cornn.fit(data.activity), data.true_weight)
    figure.savefig(Path(__file__).parent / "images" / "demo.png")
