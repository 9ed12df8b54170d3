"""Writes a joint model of the present format, and what it predicts, for test_file.py.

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
