import copy

import numpy as np
import pytest
import torch
from experiments import JOINT, Brain, off_diagonal_r

import cornn_lightning as cornn
from cornn_lightning.solvers.latent import memory

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
IDS = [f"cell {neuron}" for neuron in range(20)]


@pytest.fixture(scope="module")
def bed():
    brain = Brain(20, g=1.8, input_noise=1.0, alpha=0.2)
    activity = brain.run(1300)[1]
    first = cornn.Recording(activity[:700], dt=0.05, neuron_ids=IDS)
    models = {kind: cornn.fit(first, **JOINT | {"measurement": kind}) for kind in ("gaussian", "filtered")}
    return brain, models, activity[700:].reshape(10, 60, 20)


def updated(model, *trials, **options):
    model = copy.deepcopy(model)
    for trial in trials:
        model.partial_fit(trial, **options)
    return model.recurrent_weight


@pytest.mark.parametrize("kind", ["gaussian", "quadratic", "filtered"])
def test_it_does_not_matter_how_trials_are_cut_into_calls(bed, kind, monkeypatch):
    brain, models, trials = bed
    model = models.get(kind, models["gaussian"])
    if kind == "quadratic":
        monkeypatch.setattr(memory, "most_frames", lambda n_neurons: 0)
    each, at_once = updated(model, *trials), updated(model, trials)
    assert off_diagonal_r(each, at_once) > 0.97 and 0.9 < each.norm() / at_once.norm() < 1.1
    assert off_diagonal_r(each, brain.weight) > off_diagonal_r(model.recurrent_weight, brain.weight)


@pytest.mark.parametrize("kind", ["gaussian", "filtered"])
def test_what_holds_no_information_or_is_in_other_units_changes_nothing(bed, kind):
    model, trial = copy.deepcopy(bed[1][kind]), bed[2][0]
    for empty in (trial * np.nan, trial * 0):
        with pytest.warns(cornn.CORNNWarning, match="The model is unchanged"):
            model.partial_fit(empty)
    for other in (100 * trial + 500, trial + 20, trial / 100):
        with pytest.raises(cornn.InputError, match="units that were fitted"):
            model.partial_fit(other)
    assert torch.equal(updated(model, trial), updated(bed[1][kind], trial))


@pytest.mark.parametrize("length", [12, 60])
def test_a_bright_frame_is_set_aside(bed, length):
    model, trial = bed[1]["gaussian"], bed[2][0, :length]
    bright, missing = trial.copy(), trial.copy()
    bright[5], missing[5] = trial[5] + 30, np.nan
    with pytest.warns(cornn.CORNNWarning, match="frames 5"):
        assert torch.equal(updated(model, bright), updated(model, missing))


def test_a_summary_learns_from_trials_that_lack_a_neuron(bed):
    model, whole = bed[1]["gaussian"], bed[2].reshape(-1, 20)
    lacking = np.where(np.arange(20) == 0, np.nan, whole)
    found, wanted = (updated(model, part, forgetting=0.99) - model.recurrent_weight for part in (lacking, whole))
    assert off_diagonal_r(found, wanted) > 0.6 and 0.6 < found.norm() / wanted.norm() < 1.5


def test_updates_go_on_after_save_and_load(bed):
    model, trials = copy.deepcopy(bed[1]["gaussian"]), bed[2]
    model.partial_fit(trials[0]).save("model.ckpt", with_recording=True)
    torch.testing.assert_close(updated(cornn.load("model.ckpt"), trials[1]), updated(model, trials[1]))


@pytest.mark.parametrize("n_saves", [1, 3])
def test_updates_from_a_summary_end_near_those_from_the_frames(bed, n_saves):
    brain, models, trials = bed
    model, batches = models["gaussian"], np.array_split(trials, 3)
    expected, before = (off_diagonal_r(updated(model, *some), brain.weight) for some in (batches, ()))
    for index, batch in enumerate(batches):
        if index < n_saves:
            model.save("model.ckpt")
            model = cornn.load("model.ckpt")
        model.partial_fit(batch)
    assert off_diagonal_r(model.recurrent_weight, brain.weight) > expected - 0.02 > before
    assert model.alpha.median() < 0.95 * models["gaussian"].alpha.median()


def test_a_recording_is_matched_by_its_ids_and_checked_for_its_dt(bed):
    model, trial, order = bed[1]["gaussian"], bed[2][0], np.random.default_rng(0).permutation(20)
    shuffled = cornn.Recording(trial[:, order], neuron_ids=np.array(IDS)[order])
    torch.testing.assert_close(updated(model, shuffled), updated(model, trial))
    for method in (model.forecast, model.smooth, model.state, model.reproduce):
        torch.testing.assert_close(method(shuffled), method(trial))
    for method in (model.forecast, model.partial_fit, model.fixed_points, model.connections):
        with pytest.raises(cornn.InputError, match=r"frames last 0\.05 s"):
            method(cornn.Recording(trial, dt=0.2))
        with pytest.raises(cornn.InputError, match="none of the model's neurons"):
            method(cornn.Recording(trial, neuron_ids=[f"roi {neuron}" for neuron in range(20)]))


@pytest.mark.parametrize("kind", ["gaussian", "filtered"])
def test_a_new_session_gets_units_of_its_own_only_when_it_is_declared(bed, kind):
    _, models, trials = bed
    model, rng, neurons = copy.deepcopy(models[kind]), np.random.default_rng(0), np.arange(2, 20)[::-1]
    gain, offset, frames = rng.uniform(50, 200, 18), rng.normal(500, 100, 18), trials.reshape(-1, 20)[:, neurons]

    def recorded(activity):
        return cornn.Recording(activity, neuron_ids=np.array(IDS)[neurons])

    day, later = recorded(gain * frames[:540] + offset), recorded(gain * frames[540:] + offset)
    for given, options, words in [
        (day, {}, "new_session=True"),
        (later, {"new_session": True}, "60 frames do not show"),
        (frames, {"new_session": True}, "one Recording or path"),
    ]:
        with pytest.raises(cornn.InputError, match=words):
            model.partial_fit(given, **options)
    assert not model.sessions and torch.equal(model.recurrent_weight, models[kind].recurrent_weight)

    model.partial_fit(day, new_session=True).save("model.ckpt")
    model = cornn.load("model.ckpt")
    assert np.median(np.abs(np.log(gain * model.sessions[-1].gain))) < 0.1
    in_true_units = updated(models[kind], recorded(frames[:540]), recorded(frames[540:]))
    assert off_diagonal_r(updated(model, later), in_true_units) > 0.97
    assert model.recorded_together[[0, 2], [2, 3]].tolist() == [700, 1240]


@pytest.mark.usefixtures("unjudged")
def test_the_first_session_keeps_its_units_when_a_later_one_has_the_same_ids():
    brain = Brain(8, g=1.8, input_noise=1.0, alpha=0.2)
    first, second = (brain.session(300, np.arange(8)) for _ in range(2))
    model = cornn.fit(first, **JOINT | {"measurement": "filtered"}).partial_fit(second, new_session=True)
    torch.testing.assert_close(model.forecast(first), model.forecast(first.activity))


@pytest.mark.usefixtures("unjudged")
def test_updates_mend_an_estimated_alpha_and_keep_a_given_one(bed):
    brain, models, trials = bed
    model, given = copy.deepcopy(models["gaussian"]), cornn.fit(trials[:3], alpha=0.3, max_iter=1, **JOINT)
    model.partial_fit(trials).partial_fit(copy.deepcopy(brain).run(1500)[1])
    assert abs(model.alpha.median() - 0.2) < abs(models["gaussian"].alpha.median() - 0.2) / 2
    assert given.partial_fit(trials[3]).alpha.tolist() == pytest.approx([0.3] * 20)


@pytest.mark.usefixtures("unjudged")
def test_updates_in_bins_agree_with_those_frame_by_frame():
    brain = Brain(20, g=1.5, input_noise=1.0, alpha=0.025)
    activity = brain.run(1200)[1]
    model, trials = cornn.fit(activity[:800], **JOINT), activity[800:].reshape(4, 100, 20)
    assert model.solver.state_dict()["frames"]["bin"] > 1
    # Light is never binned, even where it is 0.
    binned, plain = updated(model, *trials), updated(model, *trials, stimulation=0 * trials[0])
    assert (binned - plain).norm() < (model.recurrent_weight - plain).norm() / 2
    assert off_diagonal_r(binned, brain.weight) > off_diagonal_r(model.recurrent_weight, brain.weight)
