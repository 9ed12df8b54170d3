import warnings

import numpy as np
import pytest

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule

AWKWARD_NAMES = ["<script>x</script>", r"$\frac{a}$ & b", "神経\x00", "<b>dead</b>", "{{ 7 * 7 }}"]


@pytest.fixture(scope="session")
def recording():
    """Twelve noisy neurons with awkward names. Neuron 3 is constant, and neuron 4 empty."""
    activity = 100 + 30 * ChaoticDataModule(12, 600, input_noise=0.3).activity[0].numpy()
    activity[:, 3], activity[:, 4], activity[130:140, 0] = 5, np.nan, np.nan
    names = AWKWARD_NAMES + [f"cell {index}" for index in range(5, 12)]
    return cornn.Recording(activity, dt=0.05, neuron_ids=names, notes=["<img src=x>"])


@pytest.fixture(scope="session")
def fitted(recording):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cornn.CORNNWarning)
        return cornn.fit(recording, dynamics="rate", verbose=False)
