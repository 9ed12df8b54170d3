"""Held-out neurons, and the verdict at low rank."""

import numpy as np
import populations
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import r2_score

import cornn_lightning as cornn
from cornn_lightning.evaluation import evaluate
from cornn_lightning.evaluation.answers import judge
from cornn_lightning.evaluation.smoothing_baseline import Regression, blurred
from cornn_lightning.fitting.summary import cautions, in_words

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
QUICK = {"max_iter": 6, "verbose": False}


@pytest.fixture(scope="module")
def ring():
    return populations.Population("ring", 20, 1500)


@pytest.fixture(scope="module")
def data(ring):
    return populations.split(np.split(ring.counts, 15))


@pytest.fixture(scope="module")
def model(ring):
    return cornn.fit(ring.counts, rank=2, verbose=False)


def test_the_blur_stays_within_a_trial_and_skips_missing_samples():
    values = np.random.default_rng(0).random((75, 3))
    values[10:13, 0], values[:40, 2] = np.nan, np.nan
    for width, found in zip((1, 4), blurred(torch.tensor(values), [40, 5, 30], (1, 4)), strict=True):
        total, weight = (
            np.vstack([gaussian_filter1d(one, width, 0, mode="constant") for one in np.split(part, [40, 45])])
            for part in (np.nan_to_num(values), 1.0 * np.isfinite(values))
        )
        np.testing.assert_allclose(found, total / np.where(weight > 0, weight, np.nan), rtol=1e-8)


@pytest.mark.parametrize("are_counts", [True, False])
def test_the_regression_is_that_of_scikit_learn(ring, are_counts):
    others, targets = gaussian_filter1d(ring.counts[:, 4:], 2, 0), ring.counts[:1200, :4].copy()
    targets[100:400, 0] = np.nan
    found = Regression(torch.tensor(others), 1200, are_counts).predict(torch.tensor(targets), 0.03)
    x = np.log(others + 0.1) if are_counts else others
    for ours, target in zip(found.T.numpy(), targets.T, strict=True):
        seen = np.isfinite(target)
        theirs = PoissonRegressor(alpha=0.03, tol=1e-7) if are_counts else Ridge(alpha=0.03 * seen.sum())
        expected = theirs.fit(x[:1200][seen].astype(float), target[seen]).predict(x[1200:])
        assert np.abs(ours - expected).mean() < 0.02 * target[seen].std()


def test_many_neurons_enter_by_their_components():
    wide = populations.Population("cycle", 304, 500)
    others, targets = gaussian_filter1d(wide.counts[:, 4:], 1, 0), wide.counts[:400, :4]
    found = Regression(torch.tensor(others), 400, are_counts=True).predict(torch.tensor(targets), 0.3)
    assert populations.r2(found, wide.rates[400:, :4]) > 0.8


def test_counts_get_the_independent_scores(model, data):
    found = evaluate(model, data.held_out, training=data.training)["co_smoothing"]
    assert (found["unit"], found["n_hidden"], found["n_frames"]) == ("bits per spike", 5, 300)
    assert found["model"] == pytest.approx(populations.co_smoothing(model, data), abs=1e-4)
    baseline = populations.smoothing_baseline(data, (1, 2, 4, 8), (0.003, 0.03, 0.3))
    assert found["smoothing"] == pytest.approx(baseline, abs=0.02)  # the ends of trials are blurred differently


@pytest.mark.parametrize("smooth", [None, 0.1])
def test_spikes_are_counted_in_hertz_and_behind_the_smoothing_of_the_reader(ring, model, smooth):
    kept = np.exp(-0.05 / smooth) if smooth else 0
    total, weight = (lfilter([1], [1, -kept], part, axis=0) for part in (ring.counts, np.ones((1500, 1))))
    recording = cornn.Recording(20 * total / weight, dt=0.05, read_options={"smooth": smooth})
    found, expected = (
        each.metrics["held_out"]["co_smoothing"] for each in (cornn.fit(recording, rank=2, **QUICK), model)
    )
    assert found["unit"] == "bits per spike"
    assert found["smoothing"] == pytest.approx(expected["smoothing"], abs=0.02)
    assert found["model"] == pytest.approx(expected["model"], abs=0.05)


@pytest.mark.parametrize("rank", [2, "full"])
def test_traces_get_the_independent_r2(ring, rank):
    data = populations.split(np.split(populations.calcium(ring.rates[:1000, :12], decay=1), 10))
    model = cornn.fit(data.training, rank=rank, measurement="gaussian", validation=0, **QUICK)
    found = evaluate(model, data.held_out, training=data.training)["co_smoothing"]
    smoothed = model.smooth([np.where(data.hidden, np.nan, trial) for trial in data.held_out])
    unit = np.concatenate(data.training).std(0)
    pair = [(np.concatenate(part) / unit)[:, data.hidden] for part in (data.held_out, smoothed)]
    assert found["unit"] == "R2"
    assert found["model"] == pytest.approx(r2_score(*pair, multioutput="variance_weighted"), abs=1e-3)


def test_where_there_is_no_score_there_is_a_reason(ring):
    exact = evaluate(cornn.CORNN(20), ring.counts[:200])["co_smoothing"]
    assert exact["model"] is exact["smoothing"] is None and "does not infer" in exact["reason"]
    metrics = cornn.fit(ring.counts[:300, :3], rank=1, **QUICK).metrics
    verdict = judge(metrics["held_out"], metrics)
    assert verdict.grade != "good" and verdict.answers[2].holds is None
    assert "too few neurons" in verdict.answers[2].sentence


def test_a_ring_is_good_and_its_weights_are_no_connections(model):
    metrics, words = model.metrics, " ".join(in_words(model.metrics).split())
    verdict = judge(metrics["held_out"], metrics)
    assert metrics["held_out"]["shared_signal_suffices"] and not metrics["warnings"]
    assert verdict.grade == "good" and "rank 2" in verdict.headline and "common input" not in verdict.headline
    assert "not its wiring" in words and "--rank full" in words and "connections" not in words
    assert f"smoothing {metrics['held_out']['co_smoothing']['smoothing']:.3f}" in words
    assert [metrics["weights"][key] for key in ("expected_r", "halves", "more_frames")] == [None] * 3
    choices = metrics["choices"] | {"ranks": {"2": 0.25, "full": 0.125}}
    assert "Rank: 2 (forecasts of held-out frames score 2: 0.250, full: 0.125)" in in_words(
        metrics | {"choices": choices}
    )


def test_the_summary_says_what_chose_the_rank(model):
    choices = {"ranks": {"2": 0.2, "4": 0.3}, "compared": {"gaussian": 0.3, "calcium": 0.2}}
    words = in_words(model.metrics | {"choices": model.metrics["choices"] | choices, "held_out": None})
    assert "(forecasts of training frames score gaussian: 0.300, calcium: 0.200)" in words


@pytest.mark.parametrize(
    ("scores", "words"),
    [((0.2, 0.3), "smoothing predicts those better"), ((0.0, 0.0), "does not predict held-out")],
)
def test_green_needs_the_held_out_neurons(model, scores, words):
    held_out = model.metrics["held_out"]
    hidden = held_out["co_smoothing"] | {"model": scores[0], "smoothing": scores[1]}
    verdict = judge(held_out | {"co_smoothing": hidden})
    assert verdict.grade == "mixed" and words in verdict.headline


def test_independent_neurons_are_not_good():
    counts = np.hstack([populations.Population("cycle", 1, 1000, seed).counts for seed in range(12)])
    metrics = cornn.fit(counts, rank=2, **QUICK).metrics
    verdict = judge(metrics["held_out"], metrics)
    assert verdict.grade != "good" and verdict.answers[1].holds is False
    assert any("Do not interpret the latent state" in caution for caution in cautions(metrics))
