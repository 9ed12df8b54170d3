"""One recording of a known network: what the fitted model says of it, and what that must not depend on."""

import copy
from typing import NamedTuple

import numpy as np
import pytest
import torch
from low_rank_networks import Network, fit
from populations import r2

import cornn_lightning as cornn

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
NETWORK = Network()
RUN, NEW, MORE = NETWORK.run(500), NETWORK.run(1000), NETWORK.run(1200)


class Bed(NamedTuple):
    kind: str
    activity: np.ndarray
    new: np.ndarray
    model: cornn.CORNN


@pytest.fixture(scope="module", params=["counts", "traces"])
def bed(request):
    activity, new = (getattr(run, request.param) for run in (RUN, NEW))
    return Bed(request.param, activity, new, fit(activity))


def z_scores(model, activity):
    posterior = model.infer(activity)
    return (posterior.rates.numpy() - NEW.rates) / posterior.deviation.numpy()


def assert_alike(found, wanted, share=0.01):
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert np.linalg.norm(found - wanted) < share * np.linalg.norm(wanted - wanted.mean(0))


def test_the_latents_the_rates_and_the_flow_are_recovered(bed):
    posterior, regressors = bed.model.infer(bed.new), np.ones((1000, 3))
    regressors[:, :2] = posterior.latents
    assert r2(regressors @ np.linalg.lstsq(regressors, NEW.states)[0], NEW.states) > 0.97
    assert r2(posterior.rates, NEW.rates) > 0.97 and not bed.model.has_drift
    starts = slice(50, None, 50)
    true = np.stack([NETWORK.run(21, noise=False, start=state).rates for state in NEW.states[starts]])
    assert r2(bed.model.simulate(posterior.rates[starts], 20)[:, -1], true[:, -1]) > 0.9


def test_the_deviation_is_the_size_of_the_error(bed):
    scores = z_scores(bed.model, bed.new)
    assert 0.85 < scores.std() < 1.15 and 0.92 < (abs(scores) < 1.96).mean() < 0.98
    bed.model.save("model.ckpt")
    np.testing.assert_array_equal(z_scores(cornn.load("model.ckpt"), bed.new), scores)


def test_updates_come_near_one_fit_of_all_frames_and_keep_the_deviation_true(bed):
    more, model = getattr(MORE, bed.kind), copy.deepcopy(bed.model)
    for part in np.split(more, 4):
        model.partial_fit(part)
    before, after, best = (
        1 - r2(each.smooth(bed.new), NEW.rates) for each in (bed.model, model, fit([bed.activity, more]))
    )
    assert after < 0.95 * before and after < 1.6 * best
    assert 0.85 < z_scores(model, bed.new).std() < 1.3


@pytest.mark.parametrize("cut", [50, 400, 801, 850])
def test_a_forecast_never_sees_the_future(bed, cut):
    activity = bed.new.copy()
    activity[100:800] = np.nan
    other = np.concatenate([activity[:cut], getattr(MORE, bed.kind)[cut:1000]])
    wanted = bed.model.forecast(activity[:cut], 5)
    for each in (activity, other):
        torch.testing.assert_close(bed.model.forecast(each, 5)[:cut], wanted, rtol=0, atol=1e-4)


def test_a_long_gap_is_crossed_and_the_state_is_found_again(bed):
    activity = bed.new.copy()
    activity[100:800] = np.nan
    forecast, posterior = bed.model.forecast(activity, 5), bed.model.infer(activity)
    for rates in (forecast[300:800], posterior.rates[100:800]):
        assert (abs(rates.numpy() / NETWORK.peak - 0.5) < 0.8).all()
    assert r2(forecast[805:-5], NEW.rates[810:]) > 0.85
    seen = np.r_[:100, 800:1000]
    assert r2(posterior.rates[seen], bed.model.smooth(bed.new)[seen].numpy()) > 0.99
    assert posterior.deviation[200:700].mean() > 2 * posterior.deviation[800:].mean()


def test_the_order_of_the_neurons_does_not_matter(bed):
    order = np.random.default_rng(0).permutation(24)
    model = fit(bed.activity[:, order])
    assert_alike(model.recurrent_weight, bed.model.recurrent_weight[order][:, order])
    assert_alike(model.smooth(bed.new[:, order]), bed.model.smooth(bed.new)[:, order])


def test_counts_in_hertz_and_traces_in_each_neurons_own_units_give_the_same_model(bed):
    rng, is_counts = np.random.default_rng(0), bed.kind == "counts"
    gain, offset = (1 / 0.03, 0) if is_counts else (10 ** rng.uniform(-3, 3, 24), 5 * rng.normal(size=24))
    model = fit(gain * (bed.activity + offset))
    ours, theirs = model.infer(gain * (bed.new + offset)), bed.model.infer(bed.new)
    assert_alike(model.recurrent_weight, bed.model.recurrent_weight)
    assert_alike(ours.rates.numpy() / gain - offset, theirs.rates)
    assert_alike(ours.deviation.numpy() / gain, theirs.deviation)
    volume = 0 if is_counts else len(bed.new) * np.log(gain).sum()
    assert ours.log_likelihood + volume == pytest.approx(theirs.log_likelihood, abs=1)


def test_double_precision_gives_the_same_model(bed):
    model = fit(bed.activity.astype(float), dtype=torch.float64)
    posterior = model.infer(bed.new.astype(float))
    assert {part.dtype for part in (model.recurrent_weight, *posterior[:3])} == {torch.float64}
    assert_alike(model.recurrent_weight, bed.model.recurrent_weight)
    assert_alike(posterior.rates, bed.model.smooth(bed.new))
