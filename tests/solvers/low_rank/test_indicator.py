import numpy as np
import pytest
from low_rank_networks import Network, fit
from populations import calcium, r2, through_indicator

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


@pytest.mark.parametrize(("source", "given"), [("rates", 12), ("counts", 12), ("counts", None)])
def test_the_rates_behind_an_indicator_are_recovered(source, given):
    run = Network().run(1200)
    traces = calcium(getattr(run, source), 12)
    model = fit(traces, measurement="calcium", indicator_decay=given, max_iter=25)
    assert -1 / np.log(float(model.measurement.indicator)) == pytest.approx(12, rel=1e-6 if given else 0.25)
    assert r2(model.smooth(traces), through_indicator(run.rates, 12)) > 0.95 and not model.has_drift
    assert r2(model.smooth(traces, deconvolve=True), run.rates) > 0.9
