import copy
import warnings

import numpy as np
import pytest
import torch
from experiments import JOINT, Brain, off_diagonal_r

import cornn_lightning as cornn
from cornn_lightning.analysis import Stimulate
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.stimulation import stimulation_scores
from cornn_lightning.report import page
from cornn_lightning.sources import as_trials

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@pytest.fixture(scope="module")
def bed():
    brain = Brain(16, g=1.5, input_noise=0.3)
    brain.gain[::4] *= -1
    light = brain.pulses(2500, 2)
    rates, activity = brain.run(2500, light)
    # The light is told in other units than those of the current.
    return brain, rates, activity, 40 * light, cornn.fit(activity[:1500], stimulation=40 * light[:1500], **JOINT)


def test_gains_of_either_sign_and_the_responses_are_found(bed):
    brain, rates, activity, light, model = bed
    assert np.array_equal(model.stimulation_gain.sign(), np.sign(brain.gain))
    predicted, truth = model.responses(activity, stimulation=light, strength=40), brain.responses(rates[100::80])
    assert off_diagonal_r(predicted, truth) > 0.8 and 0.7 < predicted.norm() / np.linalg.norm(truth) < 1.3


def test_held_out_responses_are_predicted_unless_the_light_is_wrong(bed):
    _, _, activity, light, model = bed
    training = Trials.build(activity[:1500], stimulation=light[:1500])
    true, wrong = (
        stimulation_scores(model, training, Trials.build(activity[1500:], stimulation=told), 10)
        for told in (light[1500:], np.roll(light[1500:], 1, axis=1))
    )
    assert true["predicts"] and true["r2"] > true["triggered_average_r2"] and true["n_held_out"] == 54
    assert not wrong["predicts"]


def test_the_report_draws_responses_to_the_light_that_was_given(bed, monkeypatch):
    _, _, activity, light, model = bed
    drawn = {}
    monkeypatch.setattr(page, "as_svg", lambda draw: drawn.update({draw.func.__name__: draw.args}) or b"")
    page.write_report(model, "report.html", activity=activity[:200], stimulation=light[:200])
    expected = model.responses(activity[:200], stimulation=light[:200], strength=40)
    torch.testing.assert_close(drawn["plot_responses"][1], expected)
    assert drawn["plot_traces"][1].has_stimulation


def test_a_report_without_the_light_says_so(bed, monkeypatch, tmp_path):
    _, _, activity, _, model = bed
    monkeypatch.setattr(page, "as_svg", lambda draw: b"")
    with pytest.warns(cornn.CORNNWarning, match="none was given with this activity"):
        page.write_report(model, tmp_path / "report.html", activity=activity[:200])
    assert "none was given with this activity" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_comparison_takes_each_recordings_light(bed):
    brain, _, activity, light, model = bed
    parts, lights = (activity[:1250], activity[1250:]), (light[:1250], light[1250:])
    with pytest.warns(cornn.CORNNWarning, match="none was given"):
        blind = cornn.compare(model, *parts)
    told = cornn.compare(model, *parts, stimulation=lights)
    with_light, without = (
        np.corrcoef(table.weight_second, brain.weight[table.target, table.source])[0, 1] for table in (told, blind)
    )
    assert with_light > max(without + 0.04, 0.7)
    with pytest.raises(cornn.InputError, match="must be a pair"):
        cornn.compare(model, *parts, stimulation=light)


def test_the_state_and_the_forecast_use_the_light(bed):
    _, rates, activity, light, model = bed
    ends = range(1600, 2500, 60)
    states = model.state(
        [activity[end - 50 : end] for end in ends], stimulation=[light[end - 50 : end] for end in ends]
    )
    last = np.array(ends) - 1
    assert np.std(states.numpy() - rates[last]) < 0.7 * np.std(activity[last] - rates[last])
    told, untold = (model.forecast(activity, 5, stimulation=given)[:-5].numpy() for given in (light, None))
    assert np.std(told - rates[5:]) < 0.8 * np.std(untold - rates[5:])


def test_a_stimulate_is_the_array_that_it_describes(bed):
    _, _, activity, _, model = bed
    stimulus, light = Stimulate([1, 4], [30, 50], start=3, stop=9), np.zeros((20, 16), np.float32)
    light[3:9, [1, 4]] = 30, 50
    run = model.simulate(activity[0], stimulation=light, noise=True, seed=2)
    torch.testing.assert_close(model.intervene(activity[0], stimulus, 20, noise=True, seed=2), run)
    assert not torch.allclose(model.simulate(activity[0], 20, stimulation=stimulus), run, atol=0.01)
    first, second = (
        copy.deepcopy(model).partial_fit(
            run[:20] + 0.1 * torch.randn(20, 16, generator=torch.Generator().manual_seed(0)), stimulation=given
        )
        for given in (stimulus, light)
    )
    assert torch.equal(first.stimulation_gain, second.stimulation_gain)


def test_a_stimulate_may_name_the_neurons_of_a_recording():
    day = cornn.Recording(np.random.default_rng(0).normal(size=(30, 3)), neuron_ids=["a", "b", "c"])
    light = as_trials(day, stimulation=Stimulate(["b"], start=10, stop=12))[0].stimulation
    assert light.nonzero().tolist() == [[10, 1], [11, 1]]
    with pytest.raises(cornn.InputError, match="No neuron or region is called 'z'"):
        cornn.fit(day, stimulation=Stimulate(["z"]))


def test_an_update_without_its_light_is_warned_of(bed):
    _, _, activity, _, model = bed
    with warnings.catch_warnings(), pytest.raises(cornn.CORNNWarning, match="Pass stimulation as to fit"):
        warnings.simplefilter("error", cornn.CORNNWarning)
        copy.deepcopy(model).partial_fit(activity[1500:1600])


@pytest.mark.parametrize("forgetting", [1.0, 0.99])
def test_a_model_says_once_that_it_saw_no_stimulation_and_learns_from_some(bed, forgetting):
    brain, _, activity, light, _ = bed
    model = cornn.fit(brain.run(500)[1], **JOINT)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            model.intervene(activity[0], Stimulate([0]), 5)
    assert sum("never saw a stimulation" in str(warning.message) for warning in caught) == 1
    for frames in np.arange(900).reshape(3, -1):
        model.partial_fit(activity[frames], stimulation=light[frames] / 40, forgetting=forgetting)
    assert model.stimulated.all() and np.mean(model.stimulation_gain.sign().numpy() == np.sign(brain.gain)) > 0.85


def test_frames_with_a_light_artefact_are_missing(bed):
    _, _, activity, light, _ = bed
    lit, options = light[:400].any(1, keepdims=True), JOINT | {"stimulation": light[:400], "max_iter": 1}
    blanked = cornn.fit(activity[:400] + 5 * lit.astype(np.float32), light_artefact=True, **options)
    by_hand = cornn.fit(
        np.where(lit | np.roll(lit, 1) & (np.arange(400) > 0)[:, None], np.nan, activity[:400]), **options
    )
    torch.testing.assert_close(blanked.recurrent_weight, by_hand.recurrent_weight)
    with pytest.raises(cornn.InputError, match="light_artefact sets aside"):
        blanked.state(activity[6:13], stimulation=light[6:13])


def test_no_predicted_count_is_negative():
    counts = np.random.default_rng(0).poisson(0.5 + 0.5 * Brain(8, g=2, input_noise=0.4).run(500)[0]).astype(float)
    model = cornn.fit(counts, **JOINT | {"measurement": "filtered"})
    assert (
        model.intervene(counts[0], Stimulate([0], -9), 30).min()
        == 0
        == model.simulate(counts[0], 200, noise=True).min()
    )
    with pytest.warns(cornn.CORNNWarning, match="size of this response means nothing"):
        model.intervene(counts[0], Stimulate(range(8), 9), 30)


def test_what_cannot_be_fitted_is_refused(bed):
    _, _, activity, light, _ = bed
    for options, words in [
        ({"stimulation": light, "measurement": "filtered"}, "for the joint model"),
        ({"stimulation": light[:, 1:]}, "laid out as the activity"),
        ({"stimulation": light * np.nan}, "Give 0 for no light"),
        ({"stimulation": Stimulate([16])}, "indices from 0 to 15"),
        ({"inputs": Stimulate([0])}, "Pass it as stimulation"),
        ({"light_artefact": True}, "Give stimulation too"),
        ({"stimulation": light + 1, "light_artefact": True}, "light_artefact would leave none"),
    ]:
        with pytest.raises(cornn.InputError, match=words):
            cornn.fit(activity, **options)


def test_the_currents_add_up_with_the_light(bed):
    _, _, activity, light, model = bed
    currents = model.region_currents(activity[:200], ["a"] * 6 + ["b"] * 10, stimulation=light[:200])
    from_light = model.stimulation_gain * torch.tensor(light[:200])
    rates = model.measurement.encode(model.smooth(activity[:200], stimulation=light[:200]))
    whole = rates @ model.recurrent_weight.T + model.bias + from_light
    torch.testing.assert_close(currents.stimulation("b"), from_light[:, 6:])
    torch.testing.assert_close(currents.total("b"), whole[:, 6:], atol=0.01, rtol=0)


def test_light_that_never_changes_and_a_count_that_was_not_reached_are_warned_of(bed):
    _, _, activity, light, model = bed
    steady = light[:200].copy()
    steady[:, 3] = 2
    options = JOINT | {"max_iter": 1, "hidden_inputs": 2}
    for given, words in [(steady, r"never changes.*: 3\. "), (0 * steady, "0 in every frame")]:
        with pytest.warns(cornn.CORNNWarning, match=words):
            short = cornn.fit(activity[:200], stimulation=given, **options)
    assert "hidden_inputs=2 was asked for, but the fit ended with 0. Raise max_iter." in short.metrics["warnings"]
    assert not model.metrics["warnings"]


def test_a_search_that_ends_at_its_limit_is_warned_of(bed):
    rng = np.random.default_rng(0)
    activity = bed[2][:400] + 0.3 * rng.normal(size=(400, 3)) @ rng.normal(size=(3, 16))
    with pytest.warns(cornn.CORNNWarning, match="1 artefact, which is the most that it looks for"):
        cornn.fit(activity, max_iter=3, **JOINT)
