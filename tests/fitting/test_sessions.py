from dataclasses import replace

import numpy as np
import pytest
import torch
from experiments import JOINT, Brain, off_diagonal_r

import cornn_lightning as cornn
from cornn_lightning.cli import main
from cornn_lightning.sources import as_trials
from cornn_lightning.sources.sessions import cautions, join

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@pytest.fixture(scope="module")
def bed():
    brain = Brain(24, g=1.0, input_noise=1.0, alpha=0.2)
    days = [brain.session(900, neurons) for neurons in (np.arange(21), np.arange(3, 24)[::-1], np.arange(2, 20))]
    return brain, days, cornn.fit(days, **JOINT)


def test_sessions_together_beat_one_alone(bed):
    brain, days, model = bed
    truth, alone = brain.weights_of(days[0].neuron_ids), cornn.fit(days[0], **JOINT)
    assert model.neuron_ids[:21] == days[0].neuron_ids and model.n_neurons == 24
    assert (
        off_diagonal_r(model.recurrent_weight[:21, :21], truth)
        > off_diagonal_r(alone.recurrent_weight, truth) + 0.05
    )
    assert model.metrics["data"]["notes"][0].endswith(
        "Of 24 neurons, 17 are in all, 2 in some, and 5 in one alone."
    )


def test_pairs_that_were_never_together_end_the_table(bed):
    _, days, model = bed
    assert model.recorded_together[[0, 0, 2, 5, 0], [1, 5, 5, 6, 23]].tolist() == [900, 900, 1800, 2700, 0]
    table = model.connections(days)
    assert table.frames_together.eq(0).tolist() == [False] * (len(table) - 18) + [True] * 18
    assert not table.z[-18:].any()


def test_a_saved_model_knows_each_session_and_its_units(bed):
    _, days, model = bed
    model.save("model.ckpt")
    loaded, together = cornn.load("model.ckpt"), model.forecast(days, 1)
    assert [len(part) for part in together] == [900] * 3 and torch.equal(
        loaded.recorded_together, model.recorded_together
    )
    torch.testing.assert_close(loaded.forecast(days[1], 1), together[1], atol=1e-3, rtol=0)
    # The last session's units are the model's.
    columns = [model.neuron_ids.index(name) for name in days[2].neuron_ids]
    error = together[2][:-1, columns].numpy() - days[2].activity[1:]
    assert np.mean(error**2) < np.mean(np.diff(days[2].activity, axis=0) ** 2)


def test_double_precision_fits_sessions_as_single_does(bed):
    single, double = (
        cornn.fit(bed[1][:2], max_iter=1, dtype=dtype, **JOINT).recurrent_weight
        for dtype in (torch.float32, torch.float64)
    )
    assert double.dtype == torch.float64 and off_diagonal_r(single, double) > 0.99


def test_every_session_is_on_both_sides_of_a_split(bed):
    trials = as_trials(bed[1] + [replace(day, activity=day.activity[::-1]) for day in bed[1]])
    for part in (*trials.split(0.2), *trials.halves(), trials.thinned(1200)):
        assert {trial.session for trial in part} == set(range(6))


def test_a_session_that_is_too_short_to_split_is_named():
    values = np.random.default_rng(0).normal(size=(200, 3))
    days = [cornn.Recording(part, neuron_ids=list("abc")) for part in (values, values[:3])]
    with pytest.raises(cornn.InputError, match=r"Too few frames \(3\) in session 1"):
        cornn.fit(days)


def test_joining_undoes_units_and_keeps_unnamed_neurons_apart():
    values = np.random.default_rng(0).normal(size=(200, 3))
    first = cornn.Recording(3 * values + 7, neuron_ids=["AVA", "", "RIM"], dt=0.1)
    second = cornn.Recording(values.repeat(2, 0)[:, ::-1], neuron_ids=["RIM", None, "AVA"], dt=0.05)
    joined = join([first, second])
    assert (joined.n_neurons, joined.n_frames, joined.dt, cautions(joined)) == (4, 400, 0.1, [])
    np.testing.assert_allclose(joined.activity[:200, [0, 2]], values[:, [0, 2]], atol=1e-6)
    assert np.isnan(joined.activity[200:, 1]).all() and np.isnan(joined.activity[:200, 3]).all()
    with pytest.raises(cornn.InputError, match="no whole multiple"):
        join([first, cornn.Recording(values, 0.07, list("abc"))])
    with pytest.raises(cornn.InputError, match="Session 1 has no neuron_ids"):
        cornn.fit([first, values])
    assert "share no neuron" in cautions(join([first, cornn.Recording(values, neuron_ids=list("abc"))]))[0]


def test_the_command_takes_several_files_with_their_light(capsys):
    brain = Brain(8, g=2, input_noise=0.4)
    for day, names in enumerate(["abcdefgh", "abcdefgz"]):
        light = brain.pulses(200, 1)
        np.savez(f"day{day}.npz", activity=brain.run(200, light)[1], names=list(names), light=light)
    flags = "--key activity --stimulation light --measurement gaussian --dynamics rate --validation 0 --max-iter 1"
    assert not main(["fit", "day0.npz", "day1.npz", "--out", "out", *flags.split()])
    assert (
        "Of 9 neurons, 7 are in all" in capsys.readouterr().out and cornn.load("out/model.ckpt").stimulated.any()
    )
    with open("out/report.html", encoding="utf-8") as page:
        assert "predicted responses" in page.read()


def test_a_model_that_infers_no_absent_rate_says_so(bed):
    _, days, joint = bed
    with pytest.warns(
        cornn.CORNNWarning, match="Some trials lack these neurons: cell 0, cell 1, cell 2, cell 23,"
    ):
        cornn.fit(days[:2], max_iter=1, **JOINT | {"measurement": "exact"})
    assert not any("Some trials lack" in caution for caution in joint.metrics["warnings"])
