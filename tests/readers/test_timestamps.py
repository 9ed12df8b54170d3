import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.samples import ACTIVITY, DT, TIMES, assert_activity, frame, says

from cornn_lightning import CORNNWarning, InputError, read


def read_with(times, **options):
    return read(frame().assign(time=times), **options)


@given(seed=st.integers(0, 1000), jitter=st.floats(0, 0.2), dropped=st.sets(st.integers(3, 116), max_size=8))
def test_trials_break_exactly_at_dropped_frames_whatever_the_jitter(seed, jitter, dropped):
    kept = np.setdiff1d(np.arange(120), list(dropped))
    times = TIMES + np.random.default_rng(seed).uniform(-0.5, 0.5, 120) * jitter * DT
    recording = read(frame().assign(time=times).iloc[kept].reset_index(drop=True))
    np.testing.assert_array_equal(recording.activity, ACTIVITY[kept])
    assert [start for start, _ in recording.trial_bounds[1:]] == (np.flatnonzero(np.diff(kept) > 1) + 1).tolist()
    assert recording.dt == pytest.approx(DT, rel=0.01)


@pytest.mark.parametrize("jump", [3600.0, -3.0])
def test_a_long_gap_or_a_restart_begins_a_trial(jump):
    with pytest.warns(CORNNWarning, match="before frame 60"):
        recording = read_with(TIMES + jump * (np.arange(120) >= 60))
    assert_activity(recording, dt=DT)
    assert recording.trial_bounds == [(0, 60), (60, 120)]


@pytest.mark.parametrize("fault", [np.nan, np.inf, -1.5e9, TIMES[49]])
def test_one_faulty_stamp_costs_no_frame(fault):
    recording = read_with(np.where(np.arange(120) == 50, fault, TIMES))
    assert_activity(recording, dt=DT)
    assert recording.trial_bounds == [(0, 120)]


def test_frames_written_twice_are_read_once():
    rows = np.sort(np.r_[np.arange(120), 0, 30, 30, 119])
    recording = read(frame().iloc[rows].reset_index(drop=True), inputs=rows)
    assert_activity(recording, dt=DT)
    assert recording.inputs.ravel().tolist() == list(range(120))


@pytest.mark.parametrize(("rate", "decimals"), [(30, 3), (30, 2), (75, 2), (30, 1), (12, 1), (7.5, 1)])
def test_rounded_stamps_are_not_gaps_or_repeats(rate, decimals):
    recording = read_with((np.arange(120) / rate).round(decimals))
    assert_activity(recording, dt=1 / rate)
    assert recording.trial_bounds == [(0, 120)]


def test_one_dropped_frame_is_not_taken_for_rounding():
    assert read_with(np.delete(np.arange(121), 60) / 10).trial_bounds == [(0, 60), (60, 120)]


def test_disorder_is_refused_unless_dt_is_given():
    shuffled = np.random.default_rng(0).permutation(TIMES)
    with pytest.raises(InputError, match="--dt"):
        read_with(shuffled)
    assert_activity(read_with(shuffled, dt=0.1), dt=0.1)


def test_a_frame_counter_shows_gaps_but_gives_no_dt():
    recording = read(frame(None).assign(frame=np.delete(np.arange(121), 40)))
    assert_activity(recording)
    assert recording.trial_bounds == [(0, 40), (40, 120)]


def test_a_doubtful_unit_is_pointed_out():
    with pytest.warns(CORNNWarning, match="50 s.*--time-unit"):
        read_with(TIMES * 1000)
    assert_activity(read_with(TIMES * 1000, time_unit="ms"), dt=DT)


def test_a_given_dt_wins_and_the_disagreement_is_noted():
    recording = read_with(TIMES, dt=0.1)
    assert recording.dt == 0.1
    assert says(recording, "the file says 0.05 s")


def test_a_sampling_rate_is_not_ignored_for_frames():
    with pytest.raises(InputError, match="--frame-rate"):
        read(ACTIVITY, sampling_rate=20)


@pytest.mark.parametrize("seed", range(20))
def test_late_stamps_are_no_gaps_and_hide_none(seed):
    rng = np.random.default_rng(seed)
    frames = np.delete(np.arange(3001), 1500)
    times = (frames + (rng.random(3000) < 0.15) * rng.uniform(0.3, 0.93, 3000)) / 30
    recording = read({"x": np.tile(ACTIVITY, (25, 1)), "time": times.round(3)})
    (_, cut), _ = recording.trial_bounds
    assert abs(cut - 1500) <= 2 and recording.dt == pytest.approx(1 / 30, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_an_irregular_clock_is_refused_or_pointed_out(seed):
    steps = np.random.default_rng(seed).random(3000)
    activity = np.tile(ACTIVITY, (25, 1))
    with pytest.raises(InputError, match=r"even steps.*--dt"):
        read({"x": activity, "time_s": np.cumsum(0.5 + 3.5 * steps)})
    with pytest.warns(CORNNWarning, match="steps vary by"):
        assert len(read({"x": activity, "time_s": np.cumsum(1.5 + 1.5 * steps)}).trial_bounds) == 1
