"""Recordings of a known network, as experiments give them."""

import numpy as np
import pytest
import torch
from low_rank_networks import Network, fit
from populations import r2

import cornn_lightning as cornn

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
both_kinds = pytest.mark.parametrize("kind", ["counts", "traces"])


@both_kinds
def test_the_response_to_new_inputs_is_predicted(kind):
    network = Network(gain=0.8)
    inputs, new = np.split(np.repeat(network.rng.normal(size=(100, 1)), 10, axis=0), [800])
    model, true = fit(getattr(network.run(800, inputs), kind), 5 + 3 * inputs), network.run(200, new, noise=False)
    assert r2(model.simulate(true.rates[0], inputs=5 + 3 * new[:-1]), true.rates) > 0.95
    assert np.corrcoef(model.input_weight[:, 0], network.loadings @ network.input_factor)[0, 1] > 0.97


@both_kinds
def test_what_light_does_to_each_target_is_learnt(kind):
    network, frames, light = Network(gain=0.8, noise=0.25), np.arange(1600), np.zeros((1600, 24))
    network.light_gain[:3] = 1.5, -1, 0
    light[frames, frames // 20 % 3] = frames % 20 < 10
    model = fit(getattr(network.run(1600, light=light), kind), stimulation=light)
    assert model.stimulated.nonzero().flatten().tolist() == [0, 1, 2]
    excited, inhibited, untouched = model.stimulation_gain[:3]
    assert excited > 0.5 and inhibited < -0.5 and abs(untouched) < 0.3
    lit, dark = (network.run(120, light=share * light, noise=False, start=np.zeros(2)).rates for share in (1, 0))
    effect = model.simulate(dark[0], stimulation=light[:119]) - model.simulate(dark[0], 119)
    assert r2(effect[:, :3], (lit - dark)[:, :3]) > 0.65


@both_kinds
def test_unequal_trials_with_missing_samples_in_any_order(kind):
    network = Network()
    runs = [network.run(length) for length in network.rng.integers(2, 60, 25)]
    trials = [np.where(network.rng.random(run.rates.shape) < 0.3, np.nan, getattr(run, kind)) for run in runs]
    model, rates = fit(trials), np.concatenate([run.rates for run in runs])
    smoothed = model.smooth(trials)
    assert [part.shape for part in smoothed] == [trial.shape for trial in trials]
    assert r2(torch.cat(smoothed), rates) > 0.94
    other = fit(trials[::-1])
    assert r2(torch.cat(other.smooth(trials)), torch.cat(smoothed).numpy()) > 0.9999
    assert r2(other.recurrent_weight, model.recurrent_weight.numpy()) > 0.99


@both_kinds
def test_sessions_with_partly_different_neurons_predict_the_absent_ones(kind):
    network, days = Network(30), []
    present = np.arange(20), np.arange(10, 30)[::-1], np.arange(0, 30, 2)
    runs = [network.run(300) for _ in present]
    for run, own in zip(runs, present, strict=True):
        activity = getattr(run, kind)[:, own]
        if kind == "traces":
            activity = network.rng.uniform(0.5, 2, len(own)) * (activity + 10)
        days.append(cornn.Recording(activity, neuron_ids=[f"cell {index:02}" for index in own]))
    model = fit(days)
    found = torch.cat(model.smooth(days))[:, np.argsort(model.neuron_ids)]
    rates = np.concatenate([run.rates for run in runs])
    # Over all sessions at once, so each neuron must have come into one set of units.
    shares = [np.corrcoef(ours, true)[0, 1] ** 2 for ours, true in zip(found.T, rates.T, strict=True)]
    assert np.mean(shares) > 0.95 and min(shares) > 0.8


def slow_waves(network, n_frames):
    """For each neuron its own, of mean 0."""
    cycles, phases = network.rng.uniform(0.5, 1.5, 24), network.rng.random(24)
    waves = np.sin(2 * np.pi * (np.linspace(0, 1, n_frames)[:, None] * cycles + phases))
    return waves - waves.mean(0)


def test_a_slow_change_of_each_neurons_gain_is_found_in_counts():
    network = Network()
    rates = network.run(1500).rates
    drift = 0.4 * rates * slow_waves(network, 1500)
    counts = network.rng.poisson(rates + drift).astype(np.float32)
    model, without = fit(counts), fit(counts, drift=False)
    parts = model.decompose(counts)
    assert model.has_drift and r2(parts.drift, drift) > 0.6 and r2(parts.signal, rates) > 0.93
    assert not without.has_drift and not without.decompose(counts).drift.any()
    ours, theirs = (1 - r2(each.forecast(counts, 3)[:-3], (rates + drift)[3:]) for each in (model, without))
    assert ours < 0.7 * theirs


@pytest.mark.parametrize("size", [0.05, 0.25])
def test_a_slow_baseline_of_each_trace_is_told_from_the_signal(size):
    network = Network()
    run, drift = network.run(1500), size * network.peak * slow_waves(network, 1500)
    model = fit(traces := run.traces + drift)
    parts = model.decompose(traces)
    assert model.has_drift and r2(parts.drift, drift) > 0.75 and r2(parts.signal, run.rates) > 0.98


def test_drift_that_is_asked_for_is_given():
    assert fit(Network(12).run(300).traces, drift=True, max_iter=3).has_drift
