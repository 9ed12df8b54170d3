"""Draw the README's picture from what ``make demo`` wrote."""

from pathlib import Path

import cornn_lightning as cornn
from cornn_lightning.cli.demo import simulated
from cornn_lightning.report import plot_overview

if __name__ == "__main__":
    figure = plot_overview(cornn.load("cornn-demo/model.ckpt"), simulated().true_weight)
    figure.savefig(Path(__file__).parent / "images" / "demo.png")
