import json
import tracemalloc
import warnings

import clean_recordings
import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import cornn_lightning as cornn
from cornn_lightning import CORNNWarning
from cornn_lightning.cli import main
from cornn_lightning.data.screening import screen
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation import evaluate
from cornn_lightning.report import write_report

pytestmark = pytest.mark.usefixtures("short_descents")
PAPER = {"alpha": 0.1, "normalize": False, "dynamics": "rate", "loss": "weighted", "l2": 1e-5, "validation": 0}


def network(**options):
    data = ChaoticDataModule(20, 799, g=2, input_noise=0.5, measurement_noise=0.03, **options)
    return data.activity[0].numpy().copy()


def calcium(frames=1500, neurons=20):
    rng = np.random.default_rng(0)
    traces = lfilter([1], [1, -0.9], rng.random((frames, neurons)) < 0.01, axis=0)
    return traces + rng.normal(0, 0.1, traces.shape)


def counts():
    return np.random.default_rng(0).poisson(0.5, (1500, 20)).astype(float)


def found(activity):
    return [(finding.kind, finding.neurons, finding.frames) for finding in cornn.check(activity)]


def quiet_fit(activity, *inputs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CORNNWarning)
        return cornn.fit(activity, *inputs, verbose=False, **options)


@pytest.mark.parametrize("kind", clean_recordings.KINDS)
def test_real_signal_is_left_alone(kind):
    assert cornn.check(clean_recordings.draw(kind, seed=1)) == []


@pytest.mark.parametrize("make", [network, calcium, counts])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_wild_samples_are_found_in_any_units(make, unit):
    activity = make()
    activity[[0, 300, 301, 700], [2, 5, 5, 9]] = [2e4, 1e4, 3e3, -900]
    assert found(unit * activity) == [("wild", [2, 5, 9], [0, 300, 301, 700])]


def test_wild_samples_are_found_even_if_every_neuron_has_some():
    activity, rng = network(), np.random.default_rng(0)
    wild = rng.random(activity.shape) < 0.004
    served, _ = screen(Trials.build(np.where(wild, rng.uniform(50, 500, wild.shape), activity)))
    np.testing.assert_array_equal(next(served.chunks()).activity, np.where(wild, np.nan, activity))


@pytest.mark.parametrize(("make", "value"), [(network, -999), (calcium, 9.97e36), (counts, -1), (counts, 65535)])
def test_a_sentinel_is_found_however_long_it_lasts(make, value):
    activity = make()
    activity[100:400, 3] = activity[500, 7] = value
    assert found(activity) == [("sentinel", [3, 7], [*range(100, 400), 500])]


def test_flashes_are_found_and_an_answer_to_an_input_is_not():
    activity, rng = network(measurement="gaussian"), np.random.default_rng(0)
    activity[[100, 400, 401]] += rng.normal(0, 3, (3, 20))
    activity[250] += 4
    activity[600] -= 3
    assert found(activity) == [("flash", [], [100, 250, 400, 401, 600])]
    pulse = np.arange(800) == 249
    assert found(cornn.Recording(activity, inputs=pulse)) == [("flash", [], [100, 400, 401, 600])]


def test_frames_are_counted_over_the_users_trials():
    activity = network()
    activity[:10], activity[530, 4] = np.nan, 1e4
    (finding,) = cornn.check([activity[:200], activity[200:500], activity[500:]])
    assert finding.frames == [530] and "30 of trial 2" in finding.message


def test_a_file_is_streamed_and_never_written_to(tmp_path, monkeypatch):
    monkeypatch.setattr("cornn_lightning.data.arrays._LOADED_WHOLE", 0)
    monkeypatch.setattr("cornn_lightning.data.trials.frames_per_chunk", lambda n_neurons: 1000)
    monkeypatch.setattr("cornn_lightning.data.screening.bulk._SAMPLED_VALUES", 2**14)
    activity = calcium(40_000)
    activity[[999, 1000, 25_000]] += np.random.default_rng(0).normal(0, 3, (3, 20))
    activity[2999:3001, 1] = 1e4, 2e4
    np.save(tmp_path / "activity.npy", activity)
    assert found(activity) == [("flash", [], [999, 1000, 25_000]), ("wild", [1], [2999, 3000])]
    recording = cornn.read(tmp_path / "activity.npy", dt=1, layout="time,neurons", stream=True)
    tracemalloc.start()
    streamed, peak = found(recording), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert streamed == found(activity) and peak < activity.nbytes / 4


@pytest.mark.parametrize("measurement", ["exact", "filtered", "gaussian"])
def test_a_fit_is_that_of_the_same_samples_as_nan(measurement):
    spoiled = network(measurement="gaussian")
    spoiled[[123, 190], 5], spoiled[600] = (1e4, -300), np.random.default_rng(0).normal(0, 3, 20)
    gaps, before = spoiled.copy(), spoiled.copy()
    gaps[[123, 190], 5] = gaps[600] = np.nan
    options = {"measurement": measurement, "dynamics": "rate", "alpha": 0.1, "max_iter": 2}
    model, wanted = quiet_fit(spoiled, **options), quiet_fit(gaps, **options)
    assert torch.equal(model.recurrent_weight, wanted.recurrent_weight) and np.array_equal(spoiled, before)
    assert model.metrics["held_out"]["r2"] == wanted.metrics["held_out"]["r2"]
    assert [entry["frames"] for entry in model.metrics["data"]["findings"]] == [[600], [123, 190]]
    with pytest.warns(CORNNWarning, match="count as missing"):
        assert evaluate(model, spoiled)["r2"] == evaluate(model, gaps)["r2"]


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_is_served_the_screened_trials():
    activity, weights = network(), []
    for value in (1e4, np.nan):
        activity[123, 5], model = value, cornn.CORNN(20)
        trainer = L.Trainer(max_epochs=3, barebones=True)
        trainer.fit(model, data := RecordingDataModule(activity))
        weights.append(model.recurrent_weight)
        assert len(data.findings) == (value == 1e4)
    assert torch.equal(*weights)


def test_the_papers_estimator_takes_the_data_as_they_are():
    activity = network()
    activity[123, 5] = 1e4
    with pytest.raises(cornn.InputError, match="neuron 5 is 1e"):
        cornn.fit(activity, **PAPER)
    with pytest.warns(CORNNWarning, match="wild samples .* in neurons 5 at frames 123"):
        cornn.fit(activity, **PAPER, screen=True, verbose=False)


@pytest.mark.parametrize(
    ("fill", "options"), [(np.nan, PAPER), (np.nan, {"measurement": "filtered"}), (0, {"measurement": "exact"})]
)
def test_padded_trials_give_the_fit_of_a_list(fill, options):
    data, lengths = (
        ChaoticDataModule(12, 59, n_trials=9, n_inputs=2, input_noise=0.5),
        [60, 31, 0, 45, 60, 20, 59, 38, 52],
    )
    activity, inputs = data.activity.numpy().copy(), data.inputs.numpy().copy()
    listed = [
        (trial[:n].copy(), drive[: n - 1].copy())
        for trial, drive, n in zip(activity, inputs, lengths, strict=True)
        if n
    ]
    for trial, drive, length in zip(activity, inputs, lengths, strict=True):
        trial[length:], drive[max(length - 1, 0) :] = fill, fill if fill else drive[length - 2]
    options = options | {"max_iter": 4}
    model, wanted = quiet_fit(activity, inputs, **options), quiet_fit(*zip(*listed, strict=True), **options)
    assert torch.equal(model.recurrent_weight, wanted.recurrent_weight)
    assert model.forecast(activity, 1, inputs).shape == model.smooth(activity, inputs).shape == activity.shape


def test_zeros_that_may_be_silence_are_only_named():
    activity = np.random.default_rng(0).poisson(0.05, (10, 100, 20))
    activity[::2, 60:] = 0
    (finding,) = cornn.check(activity)
    assert finding.kind == "padding" and not finding.certain and {60, 99, 899} <= set(finding.frames)


def test_columns_that_are_no_neurons(tmp_path, capsys, unrendered):
    table, rng = pd.DataFrame(500 + 100 * calcium(400, 20)).add_prefix("cell"), np.random.default_rng(0)
    table["cell1"], table["cell2"], table["cell3"] = np.arange(400) % 50, np.arange(400) // 40, 7
    table["cell4"], table["cell5"] = -0.7 * table["cell4"], table["cell5"].clip(upper=530)
    table["cell0_sem"] = rng.uniform(10, 20, 400)
    recording = cornn.Recording(table.to_numpy(), neuron_ids=list(table))
    wanted = {"empty": [3], "counter": [1], "statistic": [20], "ramp": [2], "inverted": [4], "clipped": [5]}
    assert {kind: neurons for kind, neurons, _ in found(recording)} == wanted

    model = quiet_fit(recording, measurement="filtered")
    assert {entry["neuron"]: entry["reason"] for entry in model.metrics["data"]["set_aside"]} == {
        "cell1": "counter",
        "cell3": "constant",
        "cell0_sem": "statistic",
    }
    assert not model.recurrent_weight[:, [1, 20]].any()
    page = write_report(model, tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("as a counter or a clock does: cell1.") == 1

    np.save(path := tmp_path / "cells.npy", recording.activity[:, 3:])
    main(["inspect", str(path), "--json", "--plot", str(tmp_path / "cells.png"), "--exclude", "0", "1"])
    assert [entry["kind"] for entry in json.loads(capsys.readouterr().out)["findings"]] == ["clipped"]
    assert (tmp_path / "cells.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("make", [network, calcium, counts])
def test_swapped_axes_show_where_traces_are_slow(make):
    assert [kind for kind, _, _ in found(make()[:300].T) if kind != "empty"] == ["swapped"] * (make is not counts)


def test_copies_of_every_kind_are_found():
    rng, traces, spikes, rates = np.random.default_rng(1), calcium(), counts(), network()
    signal = lfilter([1], [1, -0.9], rng.random(1500) < 0.02)
    copies = [
        (traces, 3 * traces[:, 4] + rng.normal(5, 0.3, 1500)),
        (
            np.where(np.arange(20) == 4, signal[:, None] + rng.normal(0, 0.1, (1500, 1)), traces),
            signal + rng.normal(0, 0.1, 1500),
        ),
        (spikes, rng.binomial(spikes[:, 4].astype(int), 0.8)),
        (rates, rates[:, 4]),
    ]
    for activity, copy in copies:
        assert found(np.column_stack([activity, copy])) == [("duplicate", [4, 20], [])]


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
@pytest.mark.parametrize("n_copies", [4, 10])
def test_a_duplicate_does_not_pass_as_a_connection(n_copies):
    traces = calcium(2000, 10)
    activity = np.c_[traces, traces[:, :n_copies] + np.random.default_rng(1).normal(0, 0.1, (2000, n_copies))]
    model = quiet_fit(activity, dynamics="rate", max_iter=4)
    table = model.connections(activity)
    assert (
        not model.metrics["held_out"]["coupling_helps"]
        and "Neurons 0, 10 look like" in model.metrics["warnings"][0]
    )
    assert (
        not (abs(table.source - table.target) == 10).any()
        and len(table) == (10 + n_copies) * (9 + n_copies) - 2 * n_copies
    )
