"""The null control and the shared signals. benchmarks/evidence.py has their error rates."""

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
from cornn_lightning.evaluation.null import null_test
from cornn_lightning.report.wording import judge

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@given(st.lists(st.integers(2, 9), min_size=1, max_size=30), st.integers(0, 99))
def test_a_surrogate_rearranges_whole_trials_within_their_conditions(lengths, seed):
    trial = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths))
    frame = torch.cat([torch.arange(length) for length in lengths])
    surrogates = Surrogates(trial, (trial % 2).unsqueeze(1).float())
    assert (surrogates.kind == "shuffled trials") == (len(lengths) >= 10)
    for rows in surrogates.draw(3, np.random.default_rng(seed)):
        assert torch.equal(rows.sort().values, surrogates.rows)
        if len(lengths) >= 10:
            assert torch.equal(frame[rows], frame[surrogates.rows])
            assert torch.equal(trial[rows] % 2, trial[surrogates.rows] % 2)
        else:
            assert (rows.diff() != 1).sum() <= 1


def test_a_response_to_the_condition_is_no_coupling():
    rng = np.random.default_rng(0)
    condition, courses = rng.integers(3, size=90), rng.normal(size=(3, 20, 12)).cumsum(1)
    activity = courses[condition] + rng.normal(size=(90, 20, 12))
    inputs = np.broadcast_to(condition[:, None, None], (90, 20, 1)).copy()
    told, untold = (null_test(Trials.build(activity, given).frozen()) for given in (inputs, None))
    assert told["kind"] == "shuffled trials" and told["p"] > 0.05 > untold["p"]


def test_drifting_neurons_are_seldom_coupled_and_the_test_stops_early():
    found = [null_test(Trials.build(nulls.drifting(seed)[:1500, :15]).frozen()) for seed in range(12)]
    assert sum(result["p"] <= 0.05 for result in found) <= 2
    assert np.median([len(result["surrogates"]) for result in found]) < 15


def test_an_artefact_is_not_green_and_a_network_is():
    with pytest.warns(cornn.CORNNWarning, match="common input or an artefact"):
        artefact = cornn.fit(nulls.shared_artefact(0)).metrics["held_out"]
    assert artefact["shared_signal_suffices"] and "common input or an artefact" in judge(artefact).headline
    network = cornn.fit(ChaoticDataModule(50, 1500, input_noise=0.1).activity).metrics["held_out"]
    assert (judge(artefact).grade, judge(network).grade) == ("mixed", "good") and network["coupling_p"] < 0.05


@pytest.mark.parametrize("name", ["worm 1", "rotated", "gfp"])
def test_the_verdict_on_worms(recordings, name):
    load = {
        "worm 1": lambda: forecast_score.load(name),
        "rotated": lambda: nulls.rotated_worm(0),
        "gfp": nulls.gfp,
    }
    held_out = cornn.fit(load[name](), measurement="filtered", dynamics="rate").metrics["held_out"]
    assert held_out["coupling_helps"] == (name != "rotated") and (judge(held_out).grade == "good") == (
        name == "worm 1"
    )


def test_short_trials_set_no_long_time_constant_and_a_shuffled_area_sends_no_current(recordings):
    chance = {}
    for seed in (None, 0):
        activity = nulls.macaque(seed)
        with pytest.warns(cornn.CORNNWarning, match="cannot set the time constants"):
            model = cornn.fit(activity, measurement="filtered", dynamics="rate", validation=0)
        sizes = model.recurrent_weight.square().sum(1)
        assert model.time_constants.max() <= 5 and sizes[model.unset_time_constants].mean() < 2 * sizes.mean()
        summary = model.region_currents(activity, nulls.MACAQUE_REGIONS).summary()
        chance[seed] = summary.set_index(["target", "source"]).p["V2", "V1"]
    assert chance[None] < 0.05 < chance[0]
