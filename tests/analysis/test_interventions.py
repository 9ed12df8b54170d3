import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cornn_lightning import CORNNWarning, InputError
from cornn_lightning.analysis import Clamp, Silence, Stimulate, as_model, targeting
from cornn_lightning.datamodules import ChaoticDataModule


def test_an_experiment_follows_the_equations(random_model):
    model, states = random_model()
    inputs = np.random.default_rng(0).standard_normal((12, 2))
    interventions = [Stimulate([1, 4], [0.5, -1], start=2, stop=8), Silence(0, stop=5), Clamp([4], 0.7, start=6)]
    frames = model.intervene(states[0], interventions, inputs=inputs)

    buffers = {name.split(".")[-1]: value.numpy() for name, value in model.state_dict().items()}
    center, scale, alpha = buffers["center"], buffers["scale"], buffers["alpha"]
    activity = states[0].numpy()
    for step, drive in enumerate((inputs - buffers["input_center"]) / buffers["input_scale"]):
        rates = (activity - center) / scale
        z = buffers["weight"] @ np.r_[rates, drive] + buffers["bias"]
        z[[1, 4]] += np.array([0.5, -1]) * (2 <= step < 8)
        if model.dynamics == "rate":
            activity = center + scale * ((1 - alpha) * rates + alpha * np.tanh(z))
        else:
            activity = center + scale * np.tanh((1 - alpha) * np.arctanh(rates) + alpha * z)
        activity[0] *= step >= 5
        activity[4] = 0.7 if step >= 6 else activity[4]
        np.testing.assert_allclose(frames[step + 1], activity, atol=1e-9)


def test_no_intervention_is_a_plain_simulation(random_model):
    model, states = random_model()
    for nothing in ([], Silence([]), Stimulate([2], 0.0)):
        torch.testing.assert_close(model.intervene(states, nothing, 5), model.simulate(states, 5))


@settings(max_examples=8)
@given(sets=st.lists(st.permutations(range(6)).map(lambda order: order[:2]), min_size=1, max_size=3))
def test_a_batch_equals_its_experiments_one_by_one(random_model, sets):
    model, states = random_model()
    mask = np.array([np.isin(range(6), neurons) for neurons in sets])
    for kind in (Silence, Stimulate):
        single = [[model.intervene(state, kind(neurons), 4) for neurons in sets] for state in states[:2]]
        for neurons in (sets, mask):
            batch = model.intervene(states[:2, None], kind(neurons), 4)
            np.testing.assert_allclose(batch, np.array(single), atol=1e-12)


def test_strengths_can_form_the_batch(random_model):
    model, states = random_model()
    frames = model.intervene(states[0], Stimulate([3], [[-1.0], [0.0], [1.0]]), 1)
    assert frames[0, 1, 3] < frames[1, 1, 3] < frames[2, 1, 3]


def test_activity_out_of_the_networks_reach(random_model):
    model, _ = random_model()
    model.measurement.center[2], model.measurement.scale[2] = 500, 100
    start = model.measurement.center
    with pytest.warns(CORNNWarning, match="neuron 2 ranges from 400 to 600"):
        assert model.intervene(start, Silence([2]), 1)[1, 2] == pytest.approx(400, abs=1e-3)
    if model.dynamics == "rate":
        assert model.intervene(start, Clamp([2], 700), 1)[1, 2] == 700
    else:
        with pytest.raises(InputError, match="Clamp it to a value in that range"):
            model.intervene(start, Clamp([2], 700), 1)


@pytest.mark.parametrize(
    ("intervention", "message"),
    [
        (Silence([6]), "no neuron 6"),
        (Silence(["AVA"]), "No neuron or region is called 'AVA'"),
        (Silence([0.5]), "whole indices"),
        (Silence([True, False]), "length 6"),
        (Silence([[0], [1], [2]]), "broadcast"),
        (Silence([0], start=5), "starts at step 5"),
        (Silence([0], start=2, stop=2), "stop must be"),
        (Clamp([0], np.nan), "value must be finite"),
        (Stimulate([0], [1, 2]), "one for each entry"),
        ("silence", "must be a Silence"),
    ],
)
def test_bad_interventions_are_named(random_model, intervention, message):
    model, states = random_model()
    with pytest.raises(InputError, match=message):
        model.intervene(states, intervention, 5)


def test_the_chosen_pair_is_the_best_of_all_pairs(random_model):
    model, states = random_model(n=10)
    starts, target = states[:3], states[3].clone()
    target[0] = torch.nan
    choice = model.choose_stimulation(starts, target, 2, strength=-1.5, n_steps=5)

    def distance(stimulus):
        return float((model.intervene(starts, stimulus, 5)[:, -1] - target).square().nanmean().sqrt())

    best = min(distance(Stimulate(pair, -1.5)) for pair in itertools.combinations(range(10), 2))
    assert choice.distance == pytest.approx(distance(choice)) == pytest.approx(best)
    assert choice.distance_without == pytest.approx(distance([]))


def test_a_shortlist_does_as_well_as_trying_every_neuron(dynamics, monkeypatch):
    data = ChaoticDataModule(120, 100, n_inputs=1, dynamics=dynamics)
    model, start, target = as_model(data.generator), data.activity[0, 50], data.activity[0, 100]
    exhaustive = model.choose_stimulation(start, target, 3, n_steps=10)
    monkeypatch.setattr(targeting, "_SHORTLIST", 10)
    assert sorted(model.choose_stimulation(start, target, 3, n_steps=10).neurons) == sorted(exhaustive.neurons)


def test_only_fitted_candidates_are_chosen(random_model):
    model, states = random_model()
    model.measurement.active[1] = False
    target = model.intervene(states[0], Stimulate([1, 2, 5], 1.0), 20)[-1]
    assert sorted(model.choose_stimulation(states[0], target, 2, candidates=[1, 2, 5]).neurons) == [2, 5]
    for options, message in [
        ({"k": 6}, "only 5 neurons"),
        ({"strength": 0}, "other than 0"),
        ({"target": states}, "one state"),
        ({"target": states[1] * np.nan}, "NaN for every"),
    ]:
        with pytest.raises(InputError, match=message):
            model.choose_stimulation(states[0], **{"target": states[1], "k": 1, **options})


def test_chosen_neurons_beat_random_ones_on_the_generator(targets, dynamics, told):
    result = targets.stimulation(
        0, n_neurons=60, n_steps=1500, n_targets=3, n_random=200, dynamics=dynamics, told=told
    )
    assert result["lowest_share_beaten"] >= 0.95
