"""Artefacts of any length, traces that stand still, inputs, and what was done to a recording beforehand."""

import warnings

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter, savgol_filter

import cornn_lightning as cornn
from cornn_lightning import CORNNWarning
from cornn_lightning.data import screening
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import RecordingDataModule

N, T = 12, 1200
QUICK = {"measurement": "filtered", "dynamics": "rate", "alpha": 0.15, "max_iter": 3, "verbose": False}


def simulate(seed=0):
    """The rates of a network that is driven by noise and by a slow input, and that input."""
    rng = np.random.default_rng(seed)
    weight, gain = rng.normal(0, 1.6 / N**0.5, (N, N)), rng.normal(0, 0.5, N)
    drive, rates = lfilter([0.44], [1, -0.9], rng.normal(size=(T, 1)), axis=0), np.zeros((T, N))
    for t in range(T - 1):
        rates[t + 1] = 0.85 * rates[t] + 0.15 * np.tanh(weight @ rates[t] + gain * drive[t] + rng.normal(size=N))
    return rates, drive


RATES, DRIVE = simulate()
_rng = np.random.default_rng(1)
TRACES = 2 + RATES + _rng.normal(0, 0.08, RATES.shape)
COUNTS = _rng.poisson(3 * (RATES + 1)).astype(float)
CALCIUM = lfilter([1], [1, -0.9], _rng.random((T, N)) < 0.02, axis=0) + _rng.normal(0, 0.1, (T, N))


def served(activity, inputs=None):
    chunk = screening.screen(Trials.build(activity, inputs))[0].sample(T)
    return chunk.activity.numpy() if inputs is None else chunk.inputs.numpy()


def in_other_units(activity, rng):
    return 10 ** rng.uniform(-3, 3, N) * (activity + rng.normal(0, 10, N))


def kinds(*recording):
    return [finding.kind for finding in cornn.check(*recording)]


def quiet_fit(*recording, **options):
    with warnings.catch_warnings(action="ignore", category=CORNNWarning):
        return cornn.fit(*recording, **QUICK | options)


@pytest.fixture(scope="module")
def model():
    return quiet_fit(TRACES, DRIVE, measurement="gaussian")


@pytest.mark.parametrize("length", [1, 4, 30, 200])
@pytest.mark.parametrize("neurons", [[5], slice(None)], ids=["one", "all"])
def test_an_artefact_of_any_length_is_missing_in_any_units(length, neurons):
    rng = np.random.default_rng(length)
    for clean, n_trials, start in [(TRACES, 1, 517), (TRACES, 1, 0), (CALCIUM, 1, T - length), (TRACES, 12, 300)]:
        is_spoiled = np.zeros((T, N), bool)
        is_spoiled[start : start + length, neurons] = True
        height = rng.choice([-20, 20]) * np.ptp(clean, axis=0) * rng.uniform(0.7, 1.3, (T, N))
        for activity in (spoiled := clean + is_spoiled * height, in_other_units(spoiled, rng)):
            np.testing.assert_array_equal(np.isnan(served(activity.reshape(n_trials, -1, N))), is_spoiled)


@pytest.mark.parametrize("decay", [0.5, 0.95])
@pytest.mark.parametrize("neurons", [[5], slice(None)], ids=["one", "all"])
def test_an_event_as_high_as_an_artefact_stays_if_it_fades(decay, neurons):
    drive = np.zeros((T, N))
    drive[400:430, neurons] = drive[800, neurons] = drive[-2:, neurons] = 20
    assert not np.isnan(served(TRACES + lfilter([1], [1, -decay], drive, axis=0))).any()


@pytest.mark.parametrize("span", [slice(500, 510), slice(300, 1100), slice(0, 200), slice(1000, T)])
@pytest.mark.parametrize("is_held", [False, True])
def test_a_noisy_trace_that_stands_still_is_missing(span, is_held):
    activity, is_lost = TRACES.copy(), np.zeros((T, N), bool)
    activity[span, 2:6], is_lost[span, 2:6] = activity[span.start, 2:6] * is_held, True
    for given in (activity, in_other_units(activity, np.random.default_rng(0))):
        np.testing.assert_array_equal(np.isnan(served(given)), is_lost)
    assert kinds(activity) == ["flat"]


def test_silence_and_rest_are_not_missing():
    rng = np.random.default_rng(0)
    spikes = rng.poisson(0.3, (T, N)) * (np.arange(T)[:, None] % 600 > rng.integers(100, 400, N))
    switches = np.sign(rng.normal(size=(4, N))).repeat(T // 4, axis=0)
    for activity in (
        spikes,
        spikes * rng.lognormal(size=(T, N)),
        gaussian_filter1d(1.0 * spikes, 3, axis=0),
        lfilter([0.3], [1, -0.7], spikes, axis=0),
        lfilter([0.3], [1, -0.7], switches, axis=0).astype(np.float32),
        (TRACES - 2).clip(0),
    ):
        assert not np.isnan(served(activity)).any() and not np.isnan(served(in_other_units(activity, rng))).any()


def legitimate_inputs():
    rng, time = np.random.default_rng(0), np.arange(T)
    step, pulses = 1.0 * ((time > 500) & (time < 700)), np.isin(time, [200, 650, 900]) * 1.0
    cues = np.eye(4)[rng.integers(4, size=T // 50)].repeat(50, axis=0) * (time % 50 < 5)[:, None]
    levels = rng.choice([-1, 0, 0.02, 0.1, 1], T // 20).repeat(20)
    noisy = [each + rng.normal(0, 0.01, T) for each in (step, pulses)]
    speed, gated = DRIVE[:, 0].clip(0) ** 2, (1 - step) * rng.normal(5, 0.1, T)
    return np.column_stack(
        [step, pulses, 500 * (time == 77), cues, levels, *noisy, speed, gated, time % 100, time]
    )


def test_pulses_cues_and_steps_are_never_touched():
    inputs = legitimate_inputs()
    np.testing.assert_array_equal(served(TRACES, inputs), inputs)


@pytest.mark.parametrize("span", [slice(100, 101), slice(0, 4), slice(300, 330), slice(T - 200, T)])
@pytest.mark.parametrize(("column", "value"), [(0, 9999), (0, 80), (0, -120.5), (1, -999), (2, 65535), (8, -999)])
def test_what_is_set_aside_in_an_input_is_filled_as_read_fills_a_gap(span, column, value):
    inputs = np.hstack([DRIVE, legitimate_inputs()])
    gaps = inputs.copy()
    inputs[span, column], gaps[span, column] = value, np.nan
    with pytest.warns(CORNNWarning, match="filled with the value before"):
        wanted = cornn.read(TRACES, inputs=gaps, dt=1, layout="time,neurons").inputs
    np.testing.assert_array_equal(served(TRACES, inputs), wanted)


def test_a_fit_names_a_spoiled_input_and_is_that_of_the_filled_one():
    glitch, gap, filled = DRIVE.copy(), DRIVE.copy(), DRIVE.copy()
    glitch[500:503], gap[500:503], filled[500:503] = 9999, np.nan, DRIVE[499]
    wanted = quiet_fit(TRACES, filled)
    for inputs, message in ((glitch, "in inputs 0 at frames 500 to 502"), (gap, "3 missing values of the inputs")):
        with pytest.warns(CORNNWarning) as caught:
            fitted = cornn.fit(TRACES, inputs, **QUICK)
            data = RecordingDataModule(cornn.Recording(TRACES, inputs=inputs))
        assert sum(message in str(each.message) for each in caught) == 2
        assert torch.equal(fitted.input_weight, wanted.input_weight)
        assert fitted.metrics["held_out"]["r2"] == wanted.metrics["held_out"]["r2"]
        np.testing.assert_array_equal(data.trials("predict").sample(T).inputs, filled)
    assert [finding.inputs for finding in cornn.check(TRACES, glitch)] == [[0]]


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
@pytest.mark.parametrize("frames", [3, 30, T])
def test_every_method_gives_what_nan_gives(model, frames):
    activity, inputs = TRACES[:frames].copy(), DRIVE[:frames].copy()
    gaps, input_gaps = activity.copy(), inputs.copy()
    activity[-1, 3], activity[0, 7], inputs[-2] = -999, 300, 7000
    gaps[-1, 3] = gaps[0, 7] = input_gaps[-2] = np.nan
    for call in (
        lambda x, u: model.forecast(x, 1, u),
        lambda x, u: model.forecast([x], 1, [u])[0],
        model.state,
        model.smooth,
        model.reproduce,
        lambda x, u: model.decompose(x, u).signal,
    ):
        assert torch.equal(result := call(activity, inputs), call(gaps, input_gaps))
        assert result.shape in (activity.shape, (N,)) and result.isfinite().all()


def test_a_model_knows_that_a_cell_is_lost_in_all_of_a_few_frames(model):
    activity, gaps = TRACES[:30].copy(), TRACES[:30].copy()
    activity[:, 4], gaps[:, 4] = 0, np.nan
    assert torch.equal(model.state(activity, DRIVE[:30]), model.state(gaps, DRIVE[:30]))


def test_clean_snippets_and_other_units_are_left_alone(model):
    for start in range(0, T - 100, 97):
        for frames in (1, 8, 25, 100):
            rows = slice(start, start + frames)
            assert model.trials_of(TRACES[rows], DRIVE[rows]).findings == []
    assert model.trials_of(100 * TRACES[:100], DRIVE[:100]).findings == []


def test_a_model_fitted_without_screening_takes_the_data_as_they_are():
    activity = TRACES.copy()
    activity[600, 3] = 9999
    assert quiet_fit(TRACES, screen=False).forecast(activity, 0)[600, 3] > 2 * TRACES.max()


def test_trials_are_screened_once(model):
    trials = model.trials_of(TRACES, DRIVE)
    assert screening.screen(trials)[0] is trials and model.trials_of(trials) is trials


@pytest.mark.parametrize(
    ("activity", "smooth"),
    [
        (COUNTS, lambda x: gaussian_filter1d(x, 4, axis=0)),
        (COUNTS, lambda x: lfilter([0.2], [1, -0.8], x, axis=0)),
        (TRACES, lambda x: gaussian_filter1d(x, 1.5, axis=0)),
        (TRACES, lambda x: uniform_filter1d(x, 5, axis=0)),
        (CALCIUM, lambda x: savgol_filter(x, 9, 2, axis=0)),
    ],
)
def test_smoothing_is_named_in_any_units(activity, smooth):
    assert kinds(activity) == []
    assert (
        kinds(smooth(activity))
        == kinds(in_other_units(smooth(activity), np.random.default_rng(0)))
        == ["smoothed"]
    )


@pytest.mark.parametrize(("activity", "length"), [(TRACES, 20), (TRACES, 150), (RATES, 50), (CALCIUM, 40)])
def test_trials_laid_end_to_end_are_named_with_their_length(activity, length):
    trials = np.random.default_rng(0).permutation(activity.reshape(-1, length, N))
    (finding,) = cornn.check(trials.reshape(T, N))
    assert finding.kind == "joined" and f"trial_length={length} " in finding.message
    assert kinds(trials) == []


def test_unequal_trials_laid_end_to_end_are_named_and_a_regular_stimulus_is_not():
    trials = np.split(RATES, [90, 230, 300, 470, 555, 700, 880, 1010])[::-1]
    (finding,) = cornn.check(np.concatenate(trials))
    assert finding.kind == "joined" and "at frames 190, 320," in finding.message
    responses = lfilter([1], [1, -0.9], np.arange(T) % 50 == 0)[:, None] * np.linspace(-2, 2, N)
    assert kinds(TRACES + responses) == []


def test_fit_warns_of_what_was_done_beforehand():
    trials = gaussian_filter1d(COUNTS, 2, axis=0).reshape(-1, 300, N)
    assert any("smoothed beforehand" in text for text in quiet_fit(trials).metrics["warnings"])


@pytest.mark.parametrize(("height", "neurons"), [(20, [5]), (6, slice(None))], ids=["one", "all"])
def test_a_transient_stays_when_the_frames_end_during_it_and_a_spike_does_not(model, height, neurons):
    def is_missing(added):
        activity = TRACES[: 40 + len(added)].copy()
        activity[40:, neurons] += np.array(added)[:, None]
        return model.trials_of(activity, DRIVE[: len(activity)]).sample(T).activity[40:, neurons].isnan()

    assert not any(is_missing(height * 0.9 ** np.arange(frames)).any() for frames in range(2, 16))
    assert all(is_missing(added).all() for added in ([500], [-999], [900, 700], [50] * 6))


def test_pulses_on_a_drifting_input_stay_and_a_glitch_among_them_does_not():
    rng, time = np.random.default_rng(0), np.arange(T)
    drift = 0.02 * np.sin(time / 30) + rng.normal(0, 0.002, T)
    shapes = time % 300 // 10 == 7, time % 150 == 70, (time > 500) & (time < 560)
    inputs = np.column_stack([drift + shape * rng.normal(5, each, T) for shape in shapes for each in (0, 0.1)])
    np.testing.assert_array_equal(served(TRACES, inputs), inputs)
    glitches, filled = inputs.copy(), inputs.copy()
    glitches[[20, 1000]], filled[[20, 1000]] = [[9999], [731]], inputs[[19, 999]]
    np.testing.assert_array_equal(served(TRACES, glitches), filled)


@pytest.mark.parametrize("frames", [1, 2, 6])
@pytest.mark.parametrize(("height", "is_lit"), [(4, False), (15, True)])
def test_a_few_frames_from_the_middle_of_a_response_stay(model, frames, height, is_lit):
    light = np.zeros((frames, N))
    light[:, :5] = 1
    activity = TRACES[:frames] + height * light
    assert model.trials_of(activity, DRIVE[:frames], light if is_lit else None).findings == []


def test_gaps_are_no_seams():
    for length in (1, 3, 10):
        assert kinds(np.where((np.arange(T)[:, None] + 50) % 100 < length, np.nan, RATES)) == []


@pytest.mark.parametrize("delay", [0, 1])
def test_a_response_to_light_stays_and_its_glare_in_unlit_neurons_does_not(delay):
    light = np.zeros((T, N))
    light[np.arange(N) * 90 + 30, np.arange(N)] = 1
    spikes = np.random.default_rng(0).poisson(0.05, (T, N)) + 100 * np.roll(light, delay, 0)
    assert kinds(spikes) == ["wild"] and kinds(cornn.Recording(spikes, stimulation=light)) == []
    assert kinds(cornn.Recording(TRACES + 6 * light.sum(1, keepdims=True), stimulation=light)) == ["flash"]


@pytest.mark.parametrize(("frames", "lost"), [(70, 5), (70, 50), (10, 5)])
def test_a_model_knows_that_a_cell_is_lost_in_the_last_frames(model, frames, lost):
    activity = TRACES[:frames].copy()
    activity[-lost:, 4] = 0
    (finding,) = model.trials_of(activity, DRIVE[:frames]).findings
    assert (finding.kind, finding.neurons, finding.frames) == ("flat", [4], list(range(frames - lost, frames)))
    for start in range(0, T - frames, 97):  # coarse values repeat by chance
        rows = slice(start, start + frames)
        assert model.trials_of((TRACES[rows] * 8).round() / 8, DRIVE[rows]).findings == []
