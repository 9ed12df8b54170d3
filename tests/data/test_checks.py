import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import cornn_lightning as cornn
from cornn_lightning.data.checks import check_rates
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials


@given(seed=st.integers(0, 1000), n_stray=st.integers(0, 9), frames=st.integers(5, 200))
def test_every_chunk_of_what_looks_like_rates_is_accepted(seed, n_stray, frames):
    activity = np.random.default_rng(seed).uniform(-1, 1, (200, 20))
    activity[50:120, :n_stray] += 1.9
    trials = Trials.build(activity)
    survey_of(trials, rates_only=True)
    for chunk in trials.chunks(frames=frames):
        check_rates(chunk)


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
@pytest.mark.parametrize("place", ["baseline", "held-out frames"])
def test_small_traces_that_leave_the_range_of_rates_are_fitted_as_large_ones(place):
    traces = 0.05 * lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(600, 10)), axis=0)
    if place == "baseline":
        traces[:, :3] += 2
    else:
        traces[130:170, 0] += 6 * np.hanning(40)
    small, large = (cornn.fit(gain * traces, measurement="exact", max_iter=6, verbose=False) for gain in (1, 8))
    np.testing.assert_allclose(small.recurrent_weight, large.recurrent_weight, atol=1e-4)
