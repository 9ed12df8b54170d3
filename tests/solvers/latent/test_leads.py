import numpy as np
import pytest

import cornn_lightning as cornn


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_neuron_with_hardly_a_spike_does_not_cost_the_joint_model():
    counts = np.random.default_rng(2).poisson(np.geomspace(3e-4, 0.05, 8), (6000, 8)).astype(float)
    choices = cornn.fit(counts, verbose=False).metrics["choices"]
    assert choices["measurement"] == "poisson" and not choices["cautions"]
