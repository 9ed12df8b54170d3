import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.samples import ACTIVITY, DT, SPIKE_TIMES, SPIKE_UNITS, TRAINS, assert_activity, assert_counts, says

from cornn_lightning import InputError, read
from cornn_lightning.errors import TooLargeError


def read_spikes(times=SPIKE_TIMES, units=SPIKE_UNITS, **options):
    return read({"spike_times_s": np.asarray(times), "unit": np.asarray(units)}, **options)


@given(
    seed=st.integers(0, 100), start=st.sampled_from([-8.0, 0.0, 5000.0]), bin_size=st.sampled_from([0.01, 0.25])
)
def test_unsorted_or_negative_spikes_are_counted_like_a_histogram(seed, start, bin_size):
    trains = [np.r_[0, TRAINS[0]] + start, *(train + start for train in TRAINS[1:])]
    order = np.random.default_rng(seed).permutation(len(SPIKE_TIMES) + 1)
    recording = read_spikes(
        np.concatenate(trains)[order], np.r_[0, SPIKE_UNITS][order], bin_size=bin_size, smooth=0
    )
    assert_counts(recording, trains, start)


def test_a_spike_on_an_edge_opens_its_bin():
    assert_activity(read_spikes(np.arange(100) * 0.05, np.zeros(100), smooth=0), np.full((100, 1), 20), 0.05)


@pytest.mark.parametrize("stray", [1e9, -1.5e9, np.nan, np.inf])
def test_a_stray_spike_asks_for_no_bins(stray):
    recording = read_spikes(np.r_[SPIKE_TIMES, stray], np.r_[SPIKE_UNITS, 0], smooth=0)
    assert recording.n_frames == int(SPIKE_TIMES.max() / 0.05) + 1
    assert_counts(recording)
    assert says(recording, "left out")


def test_a_long_silence_splits_the_recording():
    recording = read_spikes(np.r_[SPIKE_TIMES, SPIKE_TIMES + 1e6], np.r_[SPIKE_UNITS, SPIKE_UNITS])
    assert len(recording.trial_bounds) == 2
    assert recording.n_frames <= 800


def test_too_many_bins_are_refused_before_allocating():
    with pytest.raises(TooLargeError, match=r"limit is 100,000,000.*--bin-size"):
        read_spikes(bin_size=1e-9)


def test_the_defaults_are_stated_and_kept():
    recording = read_spikes()
    assert recording.read_options == {"bin_size": 0.05, "smooth": 0.1}
    assert says(recording, "bins of 0.05 s") and says(recording, "time constant of 0.1 s")


@given(smooth=st.sampled_from([0.01, 0.1, 1000.0]), cut=st.integers(2, 118), hole=st.integers(0, 119))
def test_smoothing_is_the_causal_mean_of_pandas_within_each_trial(smooth, cut, hole):
    holed = ACTIVITY.copy()
    holed[hole, 1] = np.nan
    recording = read(holed, dt=DT, smooth=smooth, trials=[(0, cut), (cut, 120)])
    means = [pd.DataFrame(trial).ewm(alpha=1 - np.exp(-DT / smooth)).mean() for trial in np.split(holed, [cut])]
    assert_activity(recording, np.where(np.isnan(holed), np.nan, np.vstack(means)), DT)


def test_smoothed_rates_decay_to_zero_rather_than_to_subnormal_numbers():
    rates = read_spikes(trial_times=[(0, 100)]).activity
    assert np.square(rates[rates > 0]).min() >= np.finfo(np.float32).tiny


def test_spikes_are_binned_from_the_start_of_each_trial():
    recording = read_spikes(trial_times=[(1.02, 3.02), (10, 11.03)], smooth=0)
    edges = [1.02 + 0.05 * np.arange(41), 10 + 0.05 * np.arange(21)]
    counts = [np.concatenate([np.histogram(train, trial)[0] for trial in edges]) for train in TRAINS]
    assert_activity(recording, np.column_stack(counts) / 0.05, 0.05)
    assert recording.trial_bounds == [(0, 40), (40, 60)]


def test_frames_are_averaged_into_wider_bins_within_trials():
    recording = read(ACTIVITY, dt=DT, bin_size=0.2, trials=[(0, 42), (42, 120)], inputs=ACTIVITY)
    expected = ACTIVITY[np.r_[0:40, 42:118]].reshape(-1, 4, 6).mean(axis=1)
    assert_activity(recording, expected, 0.2)
    np.testing.assert_allclose(recording.inputs, expected)
    assert recording.trial_bounds == [(0, 10), (10, 29)]


@pytest.mark.parametrize("option", ["smooth", "bin_size"])
def test_seconds_need_a_known_dt(option):
    with pytest.raises(InputError, match="--dt"):
        read(ACTIVITY, **{option: 0.2})
