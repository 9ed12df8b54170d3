"""Writes a joint and a gated model of the present format, and what they predict, for test_file.py.

Run it as ``python -m tests.model.store_joint``, until that format is released.
"""

from pathlib import Path

import numpy as np

import cornn_lightning as cornn
from cornn_lightning.model.file import FORMAT_VERSION
from tests import troubles

if __name__ == "__main__":
    path = Path(__file__).parent / "stored" / f"version-{FORMAT_VERSION}-joint.ckpt"
    activity = troubles.bed("drift", n=8, n_frames=300, input_noise=1.0).activity.astype("float32")
    cornn.fit(activity, measurement="gaussian", drift=True, artefacts=1, hidden_inputs=1, verbose=False).save(path)
    np.savez(path.with_suffix(".npz"), activity=activity, forecast=cornn.load(path).forecast(activity).numpy())
    path, trials = path.with_name("gated") / f"version-{FORMAT_VERSION}.ckpt", activity.reshape(10, 30, 8)
    given = {"activity": trials, "inputs": np.sin(trials[..., :1]), "conditions": np.arange(10) % 2}
    cornn.fit(**given, rank=2, gating=True, measurement="gaussian", validation=0, verbose=False).save(path)
    np.savez(path.with_suffix(".npz"), **given, runs=cornn.load(path).reproduce(**given).numpy())
