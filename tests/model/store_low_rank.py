"""Writes a low-rank model of the present format, and what it predicts, for test_file.py.

Run it as ``python -m tests.model.store_low_rank``, until that format is released.
"""

from pathlib import Path

import numpy as np

import cornn_lightning as cornn
from cornn_lightning.model.file import FORMAT_VERSION
from tests.populations import Population

if __name__ == "__main__":
    path = Path(__file__).parent / "stored" / f"version-{FORMAT_VERSION}-low-rank.ckpt"
    fitted, later = np.split(Population("cycle", 8, 660).counts, [600])
    cornn.fit(fitted, rank=2, dt=0.05, verbose=False).save(path)
    model = cornn.load(path)
    run = model.simulate(model.state(later), 20, noise=True)
    np.savez(path.with_suffix(".npz"), activity=later, forecast=model.forecast(later).numpy(), run=run.numpy())
