"""The questions of the first screen, and the scores for spike counts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import poisson

import cornn_lightning as cornn
from cornn_lightning.evaluation import evaluate
from cornn_lightning.evaluation.answers import judge, p_in_words

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def verdict(
    model, persistence, uncoupled, helps=False, expected_r=0.9, own_history=None, metrics=None, **held_out
):
    scores = {"model": model, "persistence": persistence, "uncoupled": uncoupled, "own_history": own_history}
    weights = {"expected_r": expected_r, "more_frames": 5000}
    held_out = {"r2": scores, "coupling_gain": 0.0, "coupling_helps": helps} | held_out
    return judge(held_out, {"weights": weights} | (metrics or {}))


@pytest.mark.parametrize(
    ("scores", "grade", "answers", "words"),
    [
        ((0.8, 0.5, 0.6, True), "good", [True, True, True], "the weights would repeat."),
        ((0.8, 0.5, 0.6, True, 0.6), "mixed", [True, True, False], "about 5,000 more frames"),
        ((0.8, 0.5, 0.6, True, None), "mixed", [True, True, None], "may not repeat"),
        ((0.7, 0.5, 0.6, True, 0.9, 0.71), "mixed", [True, True, True], "own past forecasts better"),
        ((0.03, -1, 0.0, True), "mixed", [True, True, True], "97% of the variance is not forecast"),
        ((0.7, 0.5, 0.6), "mixed", [True, False, True], "does not make them connections"),
        ((0.601, 0.5, 0.6), "poor", [False, False, True], "does not forecast"),
        ((-0.1, -1, -0.5, True), "poor", [False, True, True], "each neuron's mean"),
        ((None, 0.5, 0.6), "poor", [False, False, True], "each neuron's mean"),
    ],
)
def test_the_verdict_follows_the_scores(scores, grade, answers, words):
    found = verdict(*scores)
    assert found.grade == grade and [answer.holds for answer in found.answers] == [*answers, None]
    assert words in " ".join([found.headline, *(answer.sentence for answer in found.answers)])


@given(st.lists(st.floats(-2, 1), min_size=3, max_size=3), st.booleans())
def test_the_verdict_never_praises_a_model_that_trails(scores, helps):
    found = verdict(*sorted(scores), helps)
    assert found.grade == "poor" and "Do not interpret the weights" in found.advice


@pytest.mark.parametrize("predicts", [False, True])
def test_stimulation_leads_where_it_was_tested(predicts):
    tested = {"r2": 0.4, "triggered_average_r2": 0.3, "n_held_out": 12, "predicts": predicts}
    found = verdict(0.8, 0.5, 0.6, True, stimulation=tested)
    assert found.answers[0][:3] == ("Does it predict stimulation?", predicts, "R² = 0.400")
    assert (found.grade == "good") == predicts and "stimulation" in found.headline


@pytest.mark.parametrize(
    ("weights", "holds"),
    [
        ({"expected_r": None, "halves": None, "refitted": False}, None),
        ({"expected_r": None, "halves": 0.85, "refitted": True}, True),
        ({"expected_r": None, "halves": 0.6, "refitted": True}, False),
        ({"expected_r": 0.95, "halves": 0.85, "refitted": False, "may_be_lower": True}, None),  # as stored
    ],
)
def test_only_refitted_halves_say_whether_a_joint_models_weights_repeat(weights, holds):
    metrics = {"weights": weights | {"more_frames": None}, "choices": {"measurement": "gaussian"}}
    found = verdict(0.8, 0.5, 0.6, True, metrics=metrics)
    assert found.answers[2].holds is holds and (found.grade == "good") == bool(holds)
    assert ("--refit-halves" in found.answers[2].sentence) == (holds is None)


def test_one_neuron_is_not_said_to_lack_coupling():
    assert verdict(0.8, 0.5, 0.6, n_neurons=1).headline.endswith("coupling could not be tested.")


def test_trials_are_reproduced_only_if_held_out_ones_are():
    for unseen, holds in ((None, None), (0.2, False), (0.8, True)):
        shares = {"training_variance_reproduced": 0.99, "held_out_variance_reproduced": unseen}
        assert verdict(0.8, 0.5, 0.6, True, metrics={"reproduction": shares}).answers[-1].holds is holds


def test_a_p_at_its_floor_is_a_bound_and_none_is_shown_beside_a_loss():
    assert (p_in_words(1 / 25, 24), p_in_words(2 / 50, 49)) == ("p is at most 0.04", "p = 0.04")
    null = {"p": 0.04, "surrogates": [0] * 24}
    assert verdict(-0.5, 0.1, 0.3, null=null, coupling_gain=-0.84).answers[1].number == "-0.840 in R²"


def test_inputs_that_were_left_in_the_file_are_on_the_first_screen(capsys):
    rng = np.random.default_rng(0)
    np.savez("a.npz", activity=rng.normal(size=(300, 5)), inputs=rng.normal(size=(300, 2)), weight_of_mouse=[20.0])
    cornn.fit("a.npz", measurement="filtered")
    printed = capsys.readouterr().out
    assert "each frame: inputs." in printed and "--inputs inputs" in printed and "mouse" not in printed


def spike_counts(mean, n_frames=6000):
    rng = np.random.default_rng(0)
    drive = lfilter([0.14], [1, -0.99], rng.normal(size=(n_frames, 6)), axis=0)
    return rng.poisson(mean * np.exp(drive - 0.5)).astype(float)


@pytest.mark.parametrize("unit", [1, 20])
def test_bits_per_spike_are_the_gain_in_poisson_likelihood(unit):
    training, held_out = np.split(spike_counts(2), [4000])
    model = cornn.fit(unit * training, measurement="filtered", validation=0)
    spikes = evaluate(model, unit * held_out, training=unit * training)["spikes"]
    mean, seen = training.mean(0), held_out[10:]
    rate = np.maximum(model.forecast(unit * held_out).numpy()[:-10] / unit, 0.1 * mean)
    bits = (poisson.logpmf(seen, rate) - poisson.logpmf(seen, mean)).sum() / seen.sum() / np.log(2)
    assert spikes["bits_per_spike"]["model"][-1] == pytest.approx(bits, abs=1e-3) and bits > 0.1
    assert spikes["bins_to_merge"] == 1


def test_short_bins_get_a_better_size_and_traces_get_no_bits(capsys):
    counts = spike_counts(0.02, 20_000)
    merged = cornn.fit(counts, dt=0.001, measurement="filtered").metrics["held_out"]["spikes"]["bins_to_merge"]
    assert f"Try bins of {merged / 1000:g} s" in " ".join(capsys.readouterr().out.split())
    wider = counts.reshape(-1, merged, 6).sum(1)
    assert np.mean([np.corrcoef(trace[1:], trace[:-1])[0, 1] for trace in wider.T]) > 0.19
    traces = counts[:500] + np.random.default_rng(0).normal(size=(500, 6))
    assert cornn.fit(traces, measurement="filtered").metrics["held_out"]["spikes"] is None
