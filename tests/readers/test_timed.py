"""Signals, step functions, events and intervals, on their way to the frames."""

import shutil
from datetime import UTC, datetime
from itertools import permutations

import h5py
import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import xarray as xr
from readers.samples import TRAINS, cell, says
from scipy.io import savemat

from cornn_lightning import CORNNWarning, InputError, Recording, read
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials

pytestmark = pytest.mark.filterwarnings("ignore")
TRACES = Recording(np.random.default_rng(0).normal(size=(200, 3)), dt=0.1, neuron_ids=["a", "b", "c"])
SPIKES = {"spike_times_s": np.concatenate(TRAINS), "unit": np.repeat(range(4), list(map(len, TRAINS)))}
PULSES = {2.01: 0.002, 6.01: 0.02, 10.01: 0.07}


def save_units(path, trains, observed=None, **groups):
    """An NWB file by the schema's names. Each further group is given as its datasets."""
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        units = {"id": range(len(trains)), "spike_times": np.concatenate(trains)}
        units["spike_times_index"] = np.cumsum(list(map(len, trains)))
        if observed is not None:
            units["obs_intervals"] = np.concatenate(observed)
            units["obs_intervals_index"] = np.cumsum(list(map(len, observed)))
        file.create_group("units").update(units)
        for name, datasets in groups.items():
            file.create_group(f"intervals/{name}").update(datasets)
    return path


@pytest.mark.parametrize("seed", range(6))
def test_one_signal_gives_the_same_frames_in_each_of_its_forms(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(np.arange(1, 19_000), 24, replace=False))  # in ms
    starts, stops, heights = edges[::2], edges[1::2], rng.normal(size=12).round(2)
    fine = np.zeros(20_000)
    for start, stop, height in zip(starts, stops, heights, strict=True):
        fine[start:stop] = height
    times, changes = np.arange(20_000) / 1000, np.r_[0, edges]
    shuffled = rng.permutation(12)
    path = save_units("steps.nwb", TRAINS, laser={"timestamps": changes / 1000, "data": fine[changes]})
    with h5py.File(path, "a") as file:
        file["intervals/laser/data"].attrs["continuity"] = "step"
    savemat("fine.mat", {"level": fine, "level_times": times})
    forms = [
        pd.Series(fine, pd.Index(times, name="time")),
        nap.Tsd(times, fine),
        xr.DataArray(fine, {"time": times}),
        "fine.mat:level",
        pd.DataFrame({"time (ms)": np.r_[changes, 20_000], "power": np.r_[fine[changes], 0]}),
        pd.DataFrame({"start": starts / 1000, "stop": stops / 1000, "power": heights}).iloc[shuffled],
        pd.DataFrame({"onset_ms": starts, "duration": stops - starts, "power": heights}),
        pd.DataFrame({"laser_onset": starts / 1000, "laser_offset": stops / 1000, "laser_power": heights}),
        nap.IntervalSet(starts / 1000, stops / 1000, metadata={"power": heights}),
    ]
    # Windows that overlap, and whose bins do not lie on the grid of the frames.
    firsts = np.sort(rng.integers(0, 17_000, 5))
    windows = {"align": firsts / 1000 + 0.5, "window": (-0.5, 2), "bin_size": 0.025}
    in_windows = fine[firsts[:, None] + np.arange(2500)].reshape(-1, 25).mean(axis=1)
    np.testing.assert_allclose(read(path, inputs="laser", **windows).inputs[:, 0], in_windows, atol=1e-6)
    for form in forms:
        np.testing.assert_allclose(read(path, inputs=form, **windows).inputs[:, 0], in_windows, atol=1e-6)
        recording = read(TRACES, inputs=form, behaviour=form, stimulation=form, bin_size=0.2)
        for found in (recording.inputs, recording.behaviour, recording.stimulation):
            np.testing.assert_allclose(found[:, 0], fine.reshape(-1, 200).mean(axis=1), atol=1e-6)
            assert not found[~fine.reshape(-1, 200).any(axis=1)].any()


def test_no_event_falls_between_frames_whose_clock_jitters():
    rng = np.random.default_rng(0)
    stamps, licks = np.arange(200) * 0.1 + rng.uniform(0, 0.02, 200), np.sort(rng.uniform(1, 19, 500))
    source = {"dff": TRACES.activity, "time": stamps, "lick_times": licks}
    counts = np.histogram(licks, np.r_[stamps, 20.1])[0]
    np.testing.assert_array_equal(read(source, key="dff", inputs="lick_times").inputs[:, 0], counts)
    wide = read(source, key="dff", inputs="lick_times", bin_size=0.4)
    np.testing.assert_array_equal(wide.inputs[:, 0], counts.reshape(-1, 4).sum(axis=1))


@pytest.mark.parametrize("name", ["stimuli.csv", "stimuli.csv:contrast"])
def test_intervals_keep_their_values(name):
    pd.DataFrame({"start": [2, 8, 14], "stop": [3, 9, 15], "contrast": [-1, 0.25, 1]}).to_csv("stimuli.csv")
    assert read(TRACES, inputs=name).inputs[[15, 25, 85, 145]].tolist() == [[0], [-1], [0.25], [1]]


def test_each_label_is_a_channel():
    events = pd.DataFrame({"time": [1.0, 1.01, 5.0], "event": ["reward", "lick", "lick"]})
    assert read(TRACES, inputs=events).inputs[[10, 50]].tolist() == [[1, 1], [1, 0]]
    group = nap.TsGroup({0: nap.Ts([1.0, 2.0]), 1: nap.Ts([3.0, 4.0, 5.0])}, nap.IntervalSet(0, 9))
    assert read(TRACES, inputs=group).inputs.sum(axis=0).tolist() == [2, 3]
    tones = pd.DataFrame({"onset": [1, 4], "duration": [0.25, 0.1], "tone": ["high", "low"]})
    np.testing.assert_allclose(read(TRACES, inputs=tones).inputs.sum(axis=0), [2.5, 1])


def test_an_angle_is_averaged_the_short_way_round():
    times = np.arange(2000) / 100
    heading = pd.DataFrame({"time": times, "heading": (times * 200) % 360, "speed": times})[:1000]
    behaviour = read(TRACES, behaviour=heading).behaviour
    middles = np.arange(100) / 10 + 0.045
    np.testing.assert_allclose(behaviour[:100], np.c_[(middles * 200) % 360, middles], atol=1e-6)
    assert np.isnan(behaviour[100:]).all()


def test_a_stimulus_finds_its_clock_in_a_file_of_its_own():
    stimulus = np.random.default_rng(0).choice([-0.5, 0.5], (2400, 1))
    savemat("spikes.mat", {"spike_times": cell(TRAINS)})
    savemat("stimulus.mat", {"stim": stimulus, "stimtimes": np.arange(2400)[:, None] / 120})
    inputs = read("spikes.mat", inputs="stimulus.mat:stim", trial_times=[(0, 20)]).inputs
    np.testing.assert_allclose(inputs[:, 0], stimulus.reshape(-1, 6).mean(axis=1), atol=1e-9)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    nwb = pynwb.NWBFile("a test", "1", datetime(2020, 1, 1, tzinfo=UTC))
    for train in TRAINS:
        nwb.add_unit(spike_times=train)
    edges = np.r_[0, np.ravel([(onset, onset + width) for onset, width in PULSES.items()])]
    nwb.add_stimulus(pynwb.TimeSeries(name="laser", data=np.arange(7.0) % 2, unit="W", timestamps=edges))
    nwb.add_stimulus(pynwb.TimeSeries(name="holo", data=[1, 1, 1], unit="s", timestamps=[2.0, 9.0, 15.0]))
    nwb.add_acquisition(pynwb.TimeSeries(name="task", data=[0, 1, 0], unit="-", timestamps=[0.01, 5.0, 9.0]))
    nwb.add_acquisition(pynwb.misc.AnnotationSeries(name="rewards", data=["drop"] * 2, timestamps=[1.0, 4.0]))
    if hasattr(nwb, "add_events_table"):
        nwb.add_events_table(licks := pynwb.event.EventsTable(name="licks", description="licks"))
        for time in (5.0, 1.0, 1.01):
            licks.add_row(timestamp=time)
    epochs = nwb.create_time_intervals("epochs_of_light")
    for name in ("stimulation_on", "power_in_mW", "pulse_length_in_ms", "period_in_ms"):
        epochs.add_column(name, name)
    for start, is_on, power in ((1.0, True, 5.0), (7.0, False, 9.0), (13.0, True, 20.0)):
        pulses = {"pulse_length_in_ms": 10.0 * is_on, "period_in_ms": 50.0 * is_on}
        epochs.add_row(start_time=start, stop_time=start + 4, stimulation_on=is_on, power_in_mW=power, **pulses)
    with pynwb.NWBHDF5IO(path := tmp_path_factory.mktemp("timed") / "day.nwb", "w") as file:
        file.write(nwb)
    with h5py.File(path, "a") as file:  # as ndx-events and ndx-photostim write them
        file["acquisition/task/data"].attrs["labels"] = ["lick", "reward"]
        file["stimulus/presentation/holo"].attrs.update(format="series", stim_duration=0.1)
    return path


def test_nwbs_events_are_counted_and_listed(written):
    assert read(written, inputs="task").inputs.sum(axis=0).tolist() == [2, 1]
    assert np.flatnonzero(read(written, inputs="rewards").inputs).tolist() == [20, 80]
    assert {"acquisition/task", "acquisition/rewards"} <= set(read(written).usable["events"])


@pytest.mark.skipif(not hasattr(pynwb.NWBFile, "add_events_table"), reason="this pynwb writes no EventsTable")
def test_an_events_table(written):
    inputs = read(written, inputs="licks").inputs
    assert inputs[[20, 100], 0].tolist() == [2, 1] and inputs.sum() == 3


def test_light_lasts_as_long_as_the_file_says(written):
    light = read(written, stimulation="laser").stimulation[:, 0]
    np.testing.assert_allclose(light[[39, 119, 199, 200]], [0.04, 0.4, 0.8, 0.6])
    assert np.count_nonzero(light) == 4
    onsets = read(written, stimulation="holo").stimulation[:, 0]
    assert np.flatnonzero(onsets).tolist() == [39, 40, 179, 180, 299, 300]


def test_a_control_gets_no_light_and_pulses_their_mean_power(written):
    light = read(written, stimulation="epochs_of_light").stimulation
    np.testing.assert_allclose(light[[60, 180, 300], 0], [1, 0, 4], rtol=1e-6)


@pytest.mark.parametrize("power", ["level", "photo_stim_power", "Laser power (mW)"])
def test_trains_of_slow_pulses_light_only_their_own_frames(power):
    table = {"start": [1.0], "stop": [9.0], power: [2.0], "pulse_width": [0.05], "frequency": [2.0]}
    table |= {"n_pulses": [2], "number_trains": [2], "intertrain_interval_in_ms": [3000]}
    light = read(TRACES, stimulation=pd.DataFrame(table)).stimulation[:, 0]
    assert np.flatnonzero(light).tolist() == [10, 15, 40, 45]
    np.testing.assert_allclose(light[light > 0], 1)


def test_light_goes_to_the_neurons_that_it_names():
    pulses = nap.IntervalSet([2.0, 9.0], [2.1, 9.1], metadata={"neuron": ["a", "c"], "power": [1.0, 5.0]})
    expected = np.zeros((200, 3))
    expected[20, 0], expected[90, 2] = 1, 5
    array = xr.DataArray(expected[:, ::-1], dims=("time", "neuron"), coords={"neuron": ["c", "b", "a"]})
    frame = nap.TsdFrame(np.arange(200) * 0.1, expected[:, [2, 0]], columns=["c", "a"])
    for light in (pulses, pulses.as_dataframe(), array, array.T, frame):
        np.testing.assert_allclose(read(TRACES, stimulation=light).stimulation, expected, atol=1e-6)
    first = read(TRACES.activity, stimulation=pd.DataFrame({0: expected[:, 0]})).stimulation
    assert first.sum(axis=0).tolist() == [1, 0, 0]
    with pytest.raises(InputError, match="names the neurons B"):
        read(TRACES, stimulation=pd.DataFrame(expected, columns=["a", "B", "c"]))


@pytest.mark.parametrize("has_own_table", [False, True])
def test_patterned_powers_follow_their_targets(has_own_table):
    with h5py.File("patterned.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        for name, global_ids in {"cells": [7, 8, 9], "aimed": [7, 4, 9]}.items():
            file.create_group(name).update(id=range(3), global_roi_ids=global_ids)
        file["dff/data"] = TRACES.activity
        file.create_dataset("dff/starting_time", data=0.0).attrs["rate"] = 10.0
        for name, rows in {
            "dff/rois": [0, 1, 2],
            "holo/targeted_rois": [2, 1, 0],
            "holo/segmented_rois": [0, 2],
        }.items():
            table = "aimed" if has_own_table and "targeted" in name else "cells"
            file.create_dataset(name, data=rows).attrs["table"] = file[table].ref
        light = file.create_group("intervals/light")
        light.update(id=[0], start_time=[2.0], stop_time=[2.1], power_per_roi=[[1.0, 3.0, 5.0]])
        light.create_dataset("targets", data=[file["holo"].ref], dtype=h5py.ref_dtype)
    np.testing.assert_allclose(read("patterned.nwb", stimulation="light").stimulation.sum(axis=0), [5, 0, 1])


def test_spikes_are_divided_by_the_time_that_was_observed():
    whole, early = np.array([[1, 2.013], [5, 6.027]]), np.array([[1, 1.502]])
    trains = [np.concatenate([np.arange(a + 5e-4, b, 1e-3) for a, b in own]) for own in (whole, early)]
    rates = read(save_units("observed.nwb", trains, [whole, early]), smooth=0).activity
    np.testing.assert_allclose(rates[:, 0], np.full(42, 1000), rtol=1e-5)
    np.testing.assert_allclose(rates[:, 1], np.r_[np.full(10, 1000), np.full(32, np.nan)], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"trial_times": [(0, 4)]}])
def test_artefacts_that_are_cut_out_within_bins_leave_the_rate_as_it_is(options):
    pulses = 1 + np.arange(40) * 0.025
    support = nap.IntervalSet(np.r_[0, pulses + 0.01], np.r_[pulses, 4])
    units = nap.TsGroup({0: nap.Ts(np.arange(5e-4, 4, 1e-3))}, time_support=support)
    recording = read(units, smooth=0, **options)
    assert recording.trial_bounds == [(0, 80)]
    np.testing.assert_allclose(recording.activity, 1000, rtol=1e-5)


def test_partly_observed_spikes_are_still_taken_for_counts():
    pulses = 8 + np.arange(200) * 0.025
    observed = np.column_stack([np.r_[0, pulses + 0.01], np.r_[pulses, 20]])
    assert survey_of(Trials.build(read(save_units("cut.nwb", TRAINS, [observed] * 4)))).looks_like_counts


@pytest.mark.parametrize("options", [{}, {"trial_times": "invalid_times"}])
def test_invalid_times_are_missing(options):
    invalid = {"id": [0], "start_time": [8.0], "stop_time": [12.0]}
    rates = read(save_units("spikes.nwb", TRAINS, invalid_times=invalid), smooth=0, **options).activity
    expected = read(SPIKES, smooth=0).activity
    expected[160:240] = np.nan
    np.testing.assert_array_equal(rates, expected)
    with h5py.File(shutil.copy("spikes.nwb", "traces.nwb"), "a") as file:
        file["dff/data"] = TRACES.activity
        file.create_dataset("dff/starting_time", data=0.0).attrs["rate"] = 10.0
    traces = read("traces.nwb", key="dff", stream=True, **options)
    assert np.flatnonzero(np.isnan(traces.activity[:]).any(axis=1)).tolist() == list(range(80, 120))
    assert says(traces, "40 frames lie in times that the file marks as invalid")


def test_spikes_in_milliseconds_beside_trials_in_seconds():
    trials = {"id": [0, 1], "start_time": [0.0, 10.0], "stop_time": [9.0, 19.0]}
    path = save_units("ms.nwb", [1000 * train for train in TRAINS], trials=trials)
    with pytest.raises(InputError, match="time_unit='ms'"):
        read(path)
    expected = read(SPIKES, trial_times=[(0, 9), (10, 19)]).activity
    np.testing.assert_array_equal(read(path, time_unit="ms").activity, expected)


@pytest.mark.parametrize(
    ("name", "values"),
    [("temperature", [4, 11, 18]), ("level", [4.5, 11.5, 18.5]), ("dose_value", [4.5, 11.5, 18.5])],
)
def test_values_that_lie_within_their_rows_times_stay_values(name, values):
    blocks = pd.DataFrame({"start": [0, 6, 12], "stop": [6, 12, 20], name: values, "hold_time": [3, 1, 2]})
    blocks.to_csv("blocks.csv", index=False)
    np.testing.assert_allclose(read(TRACES, inputs=blocks).inputs[[0, 70, 150]].T[0], values)
    np.testing.assert_allclose(read(TRACES, inputs=f"blocks.csv:{name}").inputs[[0, 70, 150], 0], values)


def test_a_column_is_not_taken_for_times_in_silence_or_only_since_it_rises():
    starts = 2.0 + 3 * np.arange(5)
    blocks = {"start": starts, "stop": starts + 2, "dose": starts + 0.55, "hold_time": 0.1 * np.arange(1, 6)}
    with pytest.warns(CORNNWarning, match="dose lies within .* taken as events; else name it dose_value"):
        recording = read(TRACES, inputs=blocks)
    np.testing.assert_allclose(recording.inputs[25:150:30].T, [blocks["hold_time"]])


@pytest.mark.parametrize("n_trials", [4, 10])  # with 10, only the layout tells the trials from time
@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_arrays_in_trials_have_the_activitys_axes(order, n_trials):
    activity, light = np.random.default_rng(0).random((2, n_trials, 10, 3))
    layout = [("trials", "time", "neurons")[axis] for axis in order]
    speed = light[..., :1].transpose(order).squeeze()
    given = {"stimulation": light.transpose(order), "inputs": light[..., :2].transpose(order), "behaviour": speed}
    recording = read(activity.transpose(order), layout=",".join(layout), **given)
    for name, width in (("stimulation", 3), ("inputs", 2), ("behaviour", 1)):
        np.testing.assert_allclose(getattr(recording, name), light.reshape(-1, 3)[:, :width], rtol=1e-6)


def test_an_array_is_not_unravelled_because_its_size_is_that_of_the_frames():
    speed = np.arange(200.0).reshape(4, 50)
    np.testing.assert_array_equal(read(TRACES, trial_length=50, inputs=speed.T).inputs[:, 0], speed.ravel())
    with pytest.raises(InputError, match=r"shape \(100, 2\)"):
        read(TRACES, inputs=speed.reshape(100, 2))


def test_one_trials_timestamps_do_not_make_channels_of_an_arrays_trials():
    activity = np.random.default_rng(0).random((3, 30, 4))
    savemat("day.mat", {"dff": activity, "t": np.arange(30) / 10 - 1, "speed": activity[0]})
    recording = read("day.mat", key="dff", layout="neurons,time,trials", behaviour="speed")
    np.testing.assert_allclose(recording.behaviour, recording.activity[:, :1])


def test_a_row_for_each_trial_that_is_as_long_as_a_trial_is_pointed_out():
    options = {"trial_times": [(0, 1), (2, 3), (4, 5)], "bin_size": 0.25, "select": [0, 2]}
    with pytest.warns(CORNNWarning, match=r"Each of the 4 columns of inputs.* is a channel"):
        assert read(SPIKES, inputs=np.arange(12).reshape(3, 4), **options).inputs.shape == (8, 4)


def test_a_sample_does_not_last_through_a_pause():
    times = np.r_[0:500, 1000:2000] / 100
    signal, is_sampled = nap.Tsd(times, np.ones(1500)), np.r_[np.ones(50), np.zeros(50), np.ones(100)]
    recording = read(TRACES, stimulation=signal, behaviour=signal, inputs=signal)
    np.testing.assert_allclose(recording.stimulation[:, 0], is_sampled, atol=1e-6)
    np.testing.assert_allclose(recording.behaviour[:, 0], np.where(is_sampled, 1, np.nan))
    np.testing.assert_allclose(recording.inputs, 1)
