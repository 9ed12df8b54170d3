"""Free runs beside a linear control, conditions, gating and behaviour, each through ``fit``."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import populations
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

import cornn_lightning as cornn
from cornn_lightning import CORNN, InputError
from cornn_lightning.data.surrogates import Surrogates
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.evaluation.answers import judge
from cornn_lightning.evaluation.behaviour import periods_of
from cornn_lightning.evaluation.linear_control import linear_control
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.report import plot_trajectories, plot_trial_averages, write_report
from cornn_lightning.sources import as_trials

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def fit(*data, **options):
    return cornn.fit(*data, verbose=False, **options)


def answers(model):
    return {answer.question: answer for answer in judge(model.metrics["held_out"], model.metrics).answers}


@pytest.fixture(scope="module")
def cycle():
    population = populations.Population("cycle", 24, 3000)
    return population, fit(population.counts, rank=2, behaviour=np.angle(population.states), max_iter=4)


def test_a_cycle_is_nonlinear_and_runs_like_its_recording(cycle):
    found = cycle[1].metrics["dynamics"]
    assert found["nonlinear"] and found["runs_like_recording"]
    assert found["density"]["model"] > found["density"]["linear"] + 0.1
    assert answers(cycle[1])["Are the dynamics nonlinear?"].holds


def test_generated_counts_have_the_recorded_mean_and_dispersion(cycle):
    population, model = cycle
    counts, ours = population.counts, model.generate(population.counts[:1500]).numpy()
    assert (ours == ours.round()).all() and (ours != counts[:1500]).any()
    for statistic in (np.mean, lambda each, axis: np.diff(each, axis=0).var(axis)):
        np.testing.assert_allclose(statistic(ours, 0), statistic(counts, 0), rtol=0.25, atol=0.02)


def test_the_control_is_the_regression_of_each_state_on_the_one_before(cycle):
    population, model = cycle
    latents, control = (
        model.infer(population.counts).latents,
        linear_control(model, Trials.build(population.counts)),
    )
    step = (1 - model.alpha[0]) * torch.eye(2) + model.alpha[0] * control.network.feedback
    np.testing.assert_allclose(step, LinearRegression().fit(latents[:-1], latents[1:]).coef_, atol=0.02)


def test_an_angle_is_decoded_as_one(cycle):
    found = cycle[1].metrics["behaviour"]
    assert found["angles"] == [True] and found["rates"] > max(found["causal_rates"], found["smoothing"], 0.9)
    turning = np.cumsum(np.random.default_rng(0).normal(0.1, 0.1, 500))
    columns = [turning % (2 * np.pi), np.degrees(turning) % 360 - 180, turning, np.pi * np.sin(turning)]
    assert periods_of(torch.tensor(np.column_stack(columns))) == [2 * np.pi, 360, None, None]


@pytest.mark.parametrize("rank", [2, "full"])
def test_causal_rates_do_not_see_later_frames(cycle, rank):
    population, model = cycle
    counts = population.counts[:300]
    model = model if rank == 2 else fit(counts, rank="full", validation=0, max_iter=1, dynamics="rate")
    other = np.concatenate([counts[:200], counts[:100]])
    for causal in (True, False):
        first, second = (model.smooth(each, causal=causal)[:200] for each in (counts, other))
        assert torch.allclose(first, second, atol=1e-4) == causal
    assert populations.r2(model.smooth(counts, causal=True), population.rates[:300]) > 0.5


@pytest.mark.parametrize("rank", [2, "full"])
def test_a_damped_spiral_is_not_called_nonlinear(rank):
    rng, z = np.random.default_rng(0), populations.Population("spiral", 2, 2500).states
    activity = np.c_[z.real, z.imag] @ rng.normal(size=(2, 12)) + rng.normal(0, 0.5, (len(z), 12))
    model = fit(activity, rank=rank, measurement="gaussian", dynamics="current", max_iter=1)
    assert model.metrics["dynamics"]["nonlinear"] is False
    assert "not supported" in answers(model)["Are the dynamics nonlinear?"].sentence


def test_a_network_without_weights_does_not_run_like_a_cycle(cycle):
    model = fit(cycle[0].counts[:1500], rank="full", l2=1e4, alpha=0.5, dynamics="rate", max_iter=1)
    assert answers(model)["Does it run like the recording?"].holds is False


@pytest.fixture(scope="module")
def task():
    """Counts with a brief response that differs between conditions, which no input announces."""
    rng, time = np.random.default_rng(0), np.arange(25)[:, None]
    labels = rng.permutation(["left"] * 40 + ["right"] * 25 + ["<$none$>"] * 10)
    size = np.select([labels == "left", labels == "right"], [1, -1])[:, None, None]
    courses = size * np.exp(-(((time - 10) / 4) ** 2)) * rng.normal(size=16) + time / 25 * rng.normal(0, 0.5, 16)
    counts = rng.poisson(rates := np.exp(courses)).astype("float32")
    return counts, rates, labels, fit(counts, conditions=labels, rank=2, max_iter=6, dt=0.02)


def test_each_condition_runs_through_its_true_rates_also_after_a_reload(task):
    counts, rates, labels, model = task
    runs = model.reproduce(counts, conditions=labels)
    assert populations.r2(runs.flatten(0, 1), rates.reshape(-1, 16)) > 0.8
    found = model.metrics["reproduction"]["averages"]
    assert (
        found["with_input"] > max(0.8, found["from_start_alone"])
        and answers(model)["Does it reproduce trials?"].holds
    )
    model.save("model.ckpt")
    assert torch.equal(cornn.load("model.ckpt").reproduce(0 * counts + 1, conditions=labels), runs)
    with pytest.raises(InputError, match="not fitted to the condition 'up'"):
        model.reproduce(counts[:1], conditions=["up"])


def test_a_trainer_fits_conditions_at_full_rank(task):
    counts, rates, labels, _ = task
    model = CORNN(16, measurement="poisson", alpha="auto", bias=True)
    quiet_trainer(3).fit(model, RecordingDataModule(counts, conditions=labels, validation=0))
    assert populations.r2(model.reproduce(counts, conditions=labels).flatten(0, 1), rates.reshape(-1, 16)) > 0.6


def test_splits_and_nulls_respect_the_conditions(task):
    counts, _, labels, _ = task
    trials = Trials.build(counts).labelled(labels)
    sizes = [
        [len(own) for own in part.by_condition().values()] for part in (trials.split(0.2)[1], *trials.halves())
    ]
    assert sizes == [[2, 8, 5], [5, 20, 13], [5, 20, 12]]
    number = torch.arange(len(labels)).repeat_interleave(25)
    drawn = number[Surrogates(number, None, trials.labels).draw(5, np.random.default_rng(0))]
    assert (labels[drawn] == labels[number]).all() and (drawn != number).any()


def test_the_report_leads_with_the_population(task):
    counts, _, labels, model = task
    page = write_report(model, "report.html", activity=counts, conditions=labels).read_text(encoding="utf-8")
    names = ("verdict", "trajectories", "flow", "trial_averages", "generated", "traces")
    assert (
        sorted(names, key=lambda name: page.index(f'id="{name}"')) == list(names)
        and "conditions=conditions" in page
    )
    thin, thick = plot_trial_averages(model, counts, conditions=labels).axes[0].lines[2:4]
    assert any(np.allclose(thin.get_ydata(), each) for each in counts[labels == "left"].mean(0).T)
    assert np.corrcoef(thin.get_ydata(), thick.get_ydata())[0, 1] > 0.8
    assert len(plot_trajectories(model, counts, conditions=labels).axes[0].lines) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"conditions": [0, 1]}, "a label for each of the 3 trials; got 2"),
        ({"conditions": [0, np.nan, 1]}, "Trial 1 has no condition"),
        ({"conditions": {0: "a", 1: "b", 2: "a"}}, "must be a list"),
        ({"conditions": "target"}, r"read\(path, conditions=NAME\)"),
        ({"behaviour": np.zeros((3, 19))}, "a row for each of the 60 frames"),
        ({"gating": True}, "there are none. Give inputs"),
        ({"gating": True, "rank": "full"}, "cannot go with rank='full'"),
    ],
)
def test_bad_labels_and_gating_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        fit(np.random.default_rng(0).normal(size=(3, 20, 4)), **given)


def test_conditions_and_behaviour_are_read_and_survive_wider_bins():
    angle, trial = np.linspace(0, 40, 60) % (2 * np.pi), np.repeat([0, 1, 2], 20)
    activity = np.random.default_rng(0).normal(size=(60, 4))
    np.savez("day.npz", activity=activity, dt=0.1, trial=trial, angle=angle, side=["L", "R", "L"], cue=trial % 2)
    recording = cornn.read("day.npz", key="activity", conditions="side", behaviour="angle")
    assert recording.conditions == ["L", "R", "L"] and np.array_equal(recording.behaviour[:, 0], angle)
    assert cornn.read("day.npz", key="activity", conditions="cue").conditions == [0, 1, 0]
    binned = cornn.read(recording, bin_size=0.4)
    assert binned.conditions == recording.conditions
    np.testing.assert_allclose(binned.behaviour[:, 0], np.linspace(0, 40, 60).reshape(-1, 4).mean(1) % (2 * np.pi))
    days = [replace(recording, activity=day, neuron_ids=list("abcd")) for day in (activity, -activity)]
    joined = as_trials(days)
    assert joined.labels == 2 * recording.conditions and np.array_equal(joined.behaviour[60:, 0], angle)


@pytest.mark.parametrize(
    "trials",
    [
        {"trials": [(40, 60), (0, 20), (20, 40)]},
        {"trial_times": [(4, 6), (0, 2), (1.5, 4)]},
        {"trial_times": [(4, 6), (0, 2), (2, 4), (6, np.nan)]},
    ],
    ids=["frames", "overlapping", "aborted"],
)
def test_labels_stay_with_trials_that_are_sorted_or_dropped(trials):
    labels = ["third", "first", "second", "lost"][: len(*trials.values())]
    Path("labels.csv").write_text("\n".join(["cue", *labels]))
    for given in (labels, "labels.csv"):
        recording = cornn.read(np.random.default_rng(0).normal(size=(60, 4)), dt=0.1, conditions=given, **trials)
        assert recording.conditions == ["first", "second", "third"]


def test_labels_come_from_two_columns_by_session_and_in_either_precision():
    activity, side = np.random.default_rng(0).normal(size=(40, 4)), np.float32([0.1, 2])
    np.savez("day.npz", activity=activity, side=side, cue=["a", "b"])
    recording = cornn.read("day.npz", key="activity", trial_length=20, conditions=["side", "cue"])
    assert recording.conditions == ["0.1, a", "2, b"]
    days = [
        cornn.Recording(day, 1, list("abcd"), trial_bounds=recording.trial_bounds) for day in (activity, -activity)
    ]
    assert as_trials(days).labelled([side, [2, 0.1]]).labels == ["0.1", 2, 2, "0.1"]


def test_runs_keep_silent_neurons_silent_and_follow_the_light():
    rng, light = np.random.default_rng(0), np.zeros((12, 30, 6))
    light[::2, 10:20, 1] = 1
    counts, labels = rng.poisson(1 + 4 * np.roll(light, 1, 1)) * (np.arange(6) != 3), np.arange(12) % 2
    model = fit(counts, stimulation=light, conditions=labels, rank=1, validation=0, max_iter=4)
    for runs in (each(counts, conditions=labels, stimulation=light) for each in (model.generate, model.reproduce)):
        assert not runs[..., 3].any() and runs[::2, 13:20, 1].mean() > runs[1::2, 13:20, 1].mean() + 1


def test_single_trials_of_counts_can_be_reproduced():
    rng = np.random.default_rng(0)
    rates = 0.5 + 0.45 * np.cos(0.25 * np.arange(20)[:, None] + rng.uniform(0, 2 * np.pi, 12))
    counts = rng.poisson(rates, (60, 20, 12)).astype("float32")
    found = (model := fit(counts, dt=0.02, reproduce=True)).metrics["reproduction"]
    assert found["noise_share"] == pytest.approx(
        ((counts - rates) ** 2).mean() / counts.var((0, 1)).mean(), abs=0.03
    )
    assert found["held_out_variance_reproduced"] < 0.2 and answers(model)["Does it reproduce trials?"].holds


@pytest.fixture(scope="module")
def compass():
    rng, preferred = np.random.default_rng(0), np.arange(16) * np.pi / 8
    velocity = lfilter([0.44], [1, -0.9], rng.standard_normal(2500))
    angle = np.r_[0, np.cumsum(0.08 * velocity)[:-1]]
    activity = np.exp(2 * (np.cos(angle[:, None] - preferred) - 1)) + 0.05 * rng.standard_normal((2500, 16))
    return (
        activity,
        velocity[:, None],
        fit(activity, velocity[:, None], rank=2, measurement="gaussian", max_iter=6),
    )


def turns(model):
    preferred = np.arange(16) * np.pi / 8
    start = np.exp(2 * (np.cos(preferred[::2, None] - preferred) - 1))
    left, right = (model.simulate(start, inputs=np.full((10, 1), u))[:, -1].numpy() for u in (1.0, -1.0))
    return np.degrees(np.angle(left @ np.exp(1j * preferred) / (right @ np.exp(1j * preferred))))


def test_a_velocity_turns_the_bump_from_every_heading_also_after_a_reload_and_an_update(compass):
    activity, velocity, model = compass
    assert model.metrics["choices"]["gating"]
    np.testing.assert_allclose(turns(model), 92, rtol=0.25)
    model.save("model.ckpt")
    np.testing.assert_allclose(
        turns(cornn.load("model.ckpt").partial_fit(activity[:300], velocity[:300])), turns(model), rtol=0.1
    )


def test_the_jacobian_and_the_plain_step_are_gated_too(compass):
    activity, _, model = compass
    state, given = model.smooth(activity[:50], np.zeros((50, 1)))[-1].float(), torch.tensor([1.5])
    torch.testing.assert_close(model.to_torch()(state, given), model(state, given))
    exact = torch.autograd.functional.jacobian(lambda each: model(each, given), state)
    torch.testing.assert_close(model.jacobian(state, given), exact, atol=2e-3, rtol=1e-2)


def test_an_input_that_only_adds_a_current_is_not_gated():
    rng = np.random.default_rng(0)
    inputs = gaussian_filter1d(rng.normal(size=(1500, 1)), 3, axis=0)
    state = lfilter([0, 1], [1, -0.9], inputs + rng.normal(0, 0.2, inputs.shape), axis=0)
    model = fit(rng.normal(state * rng.normal(size=10), 0.5), inputs, rank=1, measurement="gaussian", max_iter=1)
    assert not model.metrics["choices"]["gating"]
