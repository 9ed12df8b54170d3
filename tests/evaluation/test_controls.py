"""The tests of dependence and of direction, and the shared signals. The benchmarks have their error rates."""

import forecast_score
import nulls
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cornn_lightning as cornn
from cornn_lightning.data.surrogates import Surrogates
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation.direction import direction_test
from cornn_lightning.evaluation.null import null_test
from cornn_lightning.report.wording import judge

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@given(st.lists(st.integers(2, 9), min_size=1, max_size=30), st.integers(0, 99))
def test_a_surrogate_shifts_whole_trials_within_their_conditions(lengths, seed):
    trial = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths))
    frame = torch.cat([torch.arange(length) for length in lengths])
    surrogates = Surrogates(trial, (trial % 2).unsqueeze(1).float())
    assert (surrogates.kind == "shuffled trials") == (len(lengths) >= 4)
    for rows in surrogates.draw(3, np.random.default_rng(seed)):
        assert torch.equal(rows.sort().values, surrogates.rows)
        if len(lengths) >= 4:
            assert torch.equal(frame[rows], frame[surrogates.rows])
            assert torch.equal(trial[rows] % 2, trial[surrogates.rows] % 2)
            for condition in (0, 1):  # trials stay in order, but for one seam
                assert (trial[rows][trial[rows] % 2 == condition].diff() < 0).sum() <= 1
        else:
            assert (rows.diff() != 1).sum() <= 1


def test_a_response_to_the_condition_is_no_coupling():
    found = []
    for rng in map(np.random.default_rng, range(6)):
        condition, courses = rng.integers(3, size=90), rng.normal(size=(3, 20, 12)).cumsum(1)
        activity = courses[condition] + rng.normal(size=(90, 20, 12))
        inputs = np.broadcast_to(condition[:, None, None], (90, 20, 1)).copy()
        found.append([null_test(Trials.build(activity, given).frozen())["p"] <= 0.05 for given in (inputs, None)])
    told, untold = np.sum(found, 0)
    assert told <= 1 and untold == 6


def test_drifting_neurons_are_seldom_coupled_and_the_test_stops_early():
    found = [null_test(Trials.build(nulls.drifting(seed)[:1500, :15]).frozen()) for seed in range(12)]
    assert sum(result["p"] <= 0.05 for result in found) <= 2
    assert np.median([len(result["surrogates"]) for result in found]) < 15


@pytest.mark.parametrize("kind", [kind for kind in nulls.KINDS if "worm" not in kind and "macaque" not in kind])
def test_no_neuron_leads_another_without_coupling(kind):
    found = [direction_test(Trials.build(nulls.KINDS[kind](seed, 24)).frozen())["p"] for seed in range(10)]
    assert sum(p <= 0.05 for p in found) <= 2


def test_trials_keep_their_drift_and_their_response_in_the_surrogates():
    for make in (nulls.drift_in_trials, nulls.KINDS["task response in 5 trials"]):
        assert sum(null_test(Trials.build(make(seed, 12)).frozen())["p"] <= 0.05 for seed in range(5)) <= 1


def test_a_chain_of_leads_is_found_under_an_artefact_and_a_task():
    rng = np.random.default_rng(0)
    weight = 0.6 * np.eye(20) + 0.3 * np.eye(20)[rng.permutation(20)]
    rates = rng.normal(size=(2400, 20))
    for step in range(1, 2400):
        rates[step] += weight @ rates[step - 1]
    activity = (rates + 3 * nulls.shared_artefact(0, 1)[:2400]).reshape(8, 300, 20) + 3 * rng.normal(
        size=(300, 20)
    )
    assert direction_test(Trials.build(activity).frozen())["p"] <= 0.002


def test_an_artefact_is_not_green_and_a_network_is():
    with pytest.warns(cornn.CORNNWarning, match="common input or an artefact"):
        artefact = cornn.fit(nulls.shared_artefact(0), measurement="filtered").metrics["held_out"]
    assert not cornn.fit(nulls.shared_artefact(0)[:2000], rank="full").metrics["held_out"]["coupling_helps"]
    assert artefact["shared_signal_suffices"] and not artefact["coupling_helps"]
    assert "common input or an artefact" in judge(artefact).headline
    metrics = cornn.fit(ChaoticDataModule(50, 1500, input_noise=0.1).activity).metrics
    network = metrics["held_out"]
    assert (judge(artefact).grade, judge(network, metrics).grade) == ("mixed", "good") and network[
        "coupling_p"
    ] < 0.05


@pytest.mark.parametrize("rank", ["auto", "full"])
@pytest.mark.parametrize("counts", [False, True])
def test_independent_latent_signals_are_not_called_circuitry(counts, rank):
    model = cornn.fit(nulls.independent_latents(10, 16, n_steps=1000, counts=counts), rank=rank, max_iter=8)
    found = judge(held_out := model.metrics["held_out"], model.metrics)
    assert not held_out["coupling_helps"] and "coupled" not in found.headline
    assert ("not its wiring" if model.rank else "Do not interpret the weights") in found.advice


@pytest.mark.parametrize("rank", ["auto", "full"])
def test_a_network_without_weights_is_not_called_coupled(rank):
    activity = ChaoticDataModule(30, 2000, input_noise=0.5, measurement="gaussian").activity
    plain = {"measurement": "gaussian", "drift": False, "artefacts": False, "hidden_inputs": False}
    usual, empty = (cornn.fit(activity, l2=l2, rank=rank, max_iter=5, **plain).metrics for l2 in ("auto", 1e4))
    assert usual["held_out"]["coupling_helps"] and not empty["held_out"]["coupling_helps"]
    assert judge(empty["held_out"], empty).answers[1].holds is False


@pytest.mark.parametrize("name", ["worm 1", "rotated", "gfp"])
def test_the_verdict_on_worms(recordings, name):
    load = {
        "worm 1": lambda: forecast_score.load(name),
        "rotated": lambda: nulls.rotated_worm(0),
        "gfp": nulls.gfp,
    }
    metrics = cornn.fit(load[name](), measurement="filtered", dynamics="rate").metrics
    verdict = judge(metrics["held_out"], metrics)
    assert verdict.answers[1].holds == (name == "worm 1") and verdict.grade != "good"


def test_short_trials_set_no_long_time_constant(recordings):
    with pytest.warns(cornn.CORNNWarning, match="cannot set the time constants"):
        model = cornn.fit(nulls.macaque(), measurement="filtered", dynamics="rate", validation=0)
    sizes = model.recurrent_weight.square().sum(1)
    assert model.time_constants.max() <= 5 and sizes[model.unset_time_constants].mean() < 2 * sizes.mean()


@pytest.mark.parametrize("shuffle", [None, 0])
def test_v1_sends_a_current_to_v2_unless_their_trials_are_shuffled(recordings, shuffle):
    activity = nulls.macaque(shuffle)
    model = cornn.fit(activity, measurement="gaussian", dynamics="rate", rank="full", validation=0, max_iter=5)
    summary = model.region_currents(activity, nulls.MACAQUE_REGIONS).summary()
    assert (summary.set_index(["target", "source"]).p["V2", "V1"] < 0.05) == (shuffle is None)
