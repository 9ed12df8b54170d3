import numpy as np
import pytest
from low_rank_networks import Network
from populations import calcium

from cornn_lightning.data.trials import Trials
from cornn_lightning.solvers.low_rank.indicator import indicator_of

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def estimated_decay(traces):
    return -1 / np.log(indicator_of(Trials.build(traces)))


@pytest.mark.parametrize("n_neurons", [24, 100])
@pytest.mark.parametrize("decay", [4, 15, 30])
def test_the_decay_is_that_of_the_spikes_noise(n_neurons, decay):
    counts = Network(n_neurons).run(2000).counts
    assert estimated_decay(calcium(counts, decay)) == pytest.approx(decay, rel=0.25)


def test_white_noise_is_given_no_long_decay():
    rng = np.random.default_rng(0)
    assert max(estimated_decay(rng.normal(size=(500, 20))) for _ in range(20)) < 3
