"""Trials that are cut around an event, selected and labelled by the columns of a table."""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pynwb
import pytest
from readers.samples import ACTIVITY, DT, SPIKE_TIMES, SPIKE_UNITS, TIMES, TRAINS, frame, says

from cornn_lightning import CORNNWarning, InputError, read
from cornn_lightning.data.trials import Trials

STARTS = 4.0 * np.arange(5)
CUES = STARTS + np.array([1.013, 0.5, np.nan, 2.9, 1.27])
COLUMNS = {"go_cue": CUES, "target": ["L", "R", "L", "R", "L"], "contrast": [0, 0.25, 0.5, -0.1, 1]}
COLUMNS["success"] = [True, False, True, True, True]
TABLE = pd.DataFrame({"start_time": STARTS, "stop_time": STARTS + 3} | COLUMNS)
SPIKES = {"spike_times_s": SPIKE_TIMES, "unit": SPIKE_UNITS}
OPTIONS = {"align": "go_cue", "window": (-0.25, 0.45), "conditions": "target", "select": "success", "smooth": 0}


def rates_around(events, start=-0.25, n_bins=14):
    edges = start + np.arange(n_bins + 1) * 0.05
    return np.array(
        [[np.histogram(train - event, edges)[0] / 0.05 for train in TRAINS] for event in events]
    ).swapaxes(1, 2)


@pytest.fixture(scope="module")
def nwb_file(tmp_path_factory):
    nwb = pynwb.NWBFile("a test", "1", datetime(2020, 1, 1, tzinfo=UTC))
    for train in TRAINS:
        nwb.add_unit(spike_times=train)
    for name in COLUMNS:
        nwb.add_trial_column(name, name)
    for row in TABLE.to_dict("records"):
        nwb.add_trial(**row)
    nwb.add_acquisition(pynwb.TimeSeries(name="hand", data=np.arange(20_000) / 1000, unit="m", rate=1000.0))
    with pynwb.NWBHDF5IO(path := tmp_path_factory.mktemp("trials") / "day.nwb", "w") as file:
        file.write(nwb)
    return path


def save_probe(folder):
    Path(folder).mkdir(parents=True)
    np.save(f"{folder}/spikes.times.npy", SPIKE_TIMES)
    np.save(f"{folder}/spikes.clusters.npy", SPIKE_UNITS)


def save_session():
    save_probe("alf/probe00")
    table = TABLE.rename(columns={"start_time": "intervals_0", "stop_time": "intervals_1"})
    table.drop(columns="success").to_parquet("alf/_ibl_trials.table.pqt")
    np.save("alf/_ibl_trials.success.npy", COLUMNS["success"])


@pytest.mark.parametrize("kind", ["NWB", "ALF", "file", "DataFrame", "events alone", "variables", "arrays"])
def test_every_kind_of_table_gives_the_same_trials(kind, nwb_file):
    save_session()
    TABLE.to_csv("trials.csv", index=False)
    TABLE[list(COLUMNS)].to_csv("cues.csv", index=False)
    np.savez("day.npz", **SPIKES, **COLUMNS)
    source, options = {
        "NWB": (nwb_file, {}),
        "ALF": ("alf", {}),
        "file": (SPIKES, {"trial_times": "trials.csv"}),
        "DataFrame": (SPIKES, {"trial_times": TABLE}),
        "events alone": (SPIKES, {"align": "cues.csv:go_cue"}),
        "variables": ("day.npz", {}),
        "arrays": (SPIKES, {"align": CUES, "conditions": TABLE.target, "select": TABLE.success}),
    }[kind]
    recording, expected = read(source, **OPTIONS | options), rates_around(CUES[[0, 3, 4]])
    np.testing.assert_allclose(recording.trials(), expected)
    assert (recording.conditions, recording.trial_numbers) == (["L", "R", "L"], [0, 3, 4])
    assert says(recording, "lack their event and were left out: 2,")
    np.testing.assert_allclose(recording.averages()["L"], expected[[0, 2]].mean(axis=0))
    again = read(source, **{"conditions": TABLE.target} | json.loads(json.dumps(recording.read_options)))
    np.testing.assert_array_equal(again.activity, recording.activity)


def test_columns_drive_the_network_and_behaviour_follows_the_windows(nwb_file):
    recording = read(nwb_file, **OPTIONS, inputs=["go_cue", "trials/contrast", "target"], behaviour="hand")
    inputs = recording.inputs.reshape(3, 14, 4)
    assert np.argwhere(inputs[..., 0]).tolist() == [[0, 5], [1, 5], [2, 5]]
    assert (inputs[..., 1:] == np.array([[0, 1, 0], [-0.1, 0, 1], [1, 1, 0]])[:, None]).all()
    middles = CUES[[0, 3, 4], None] - 0.25 + 0.05 * np.arange(14) + 0.0245
    np.testing.assert_allclose(recording.behaviour.reshape(3, 14), middles)


def test_columns_are_listed_and_can_bound_the_trials(nwb_file):
    recording = read(nwb_file)
    assert recording.usable == {"events": ["go_cue"], "columns": ["contrast", "success", "target"]}
    assert says(recording, "the trials' contrast")
    late = read(nwb_file, trial_times=["go_cue", "stop_time"], conditions=["target", "contrast"])
    assert [len(trial) for trial in late.trials()] == [39, 50, 2, 34]
    assert late.conditions == ["L, 0", "R, 0.25", "R, -0.1", "L, 1"]


@pytest.mark.parametrize(
    ("select", "kept"),
    [
        ("target=R", [1, 3]),
        ("target != 'R'", [0, 2, 4]),
        ("contrast=0.250,1", [1, 4]),
        ("success=false", [1]),
        ("go_cue!=nan", [0, 1, 3, 4]),
        (["success", "contrast>-0.1"], [0, 2, 4]),
        ([3, 0], [0, 3]),
    ],
)
def test_rules_select_trials(select, kept):
    assert read(SPIKES, trial_times=TABLE, select=select).trial_numbers == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "go_cue"}, "--window"),
        ({"window": (1, 0)}, "later stop"),
        ({"align": "cue", "window": (0, 1)}, "It holds .*go_cue"),
        ({"align": [90.0], "window": (0, 1)}, "but the spikes from"),
        ({"align": 1000 * (CUES - STARTS), "window": (0, 1)}, "far from their trials"),
        ({"select": "contrast"}, "holds 0, 0.25, .*contrast=0"),
        ({"select": "target=left"}, "holds L, R"),
        ({"select": "contrast>2"}, "keeps none"),
        ({"select": [True, False, True]}, "3 values, but there are 5 trials"),
        ({"select": [7]}, "indices of the 5 trials"),
    ],
)
def test_wrong_options_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        read(SPIKES, trial_times=TABLE, **options)


@pytest.mark.parametrize("seed", range(3))
def test_windows_overlap_and_keep_their_alignment(seed):
    frames = np.random.default_rng(seed).integers(5, 100, 12)
    recording = read(frame(), align=TIMES[frames] + 0.01, window=(-0.25, 0.75), conditions=frames, bin_size=0.1)
    expected = ACTIVITY[np.sort(frames)[:, None] + np.arange(-5, 15)].reshape(12, 10, 2, 6).mean(axis=2)
    np.testing.assert_allclose(recording.trials(), expected)
    assert recording.conditions == sorted(frames)
    np.testing.assert_allclose(
        read(SPIKES, align=frames / 7, window=(-0.25, 0.45), smooth=0).trials(), rates_around(np.sort(frames) / 7)
    )


@pytest.mark.parametrize("spacing", [0.2, 0.6])
def test_no_frame_is_both_trained_on_and_held_out(spacing):
    numbered = np.arange(2000.0)[:, None] + np.random.default_rng(0).uniform(0, 0.5, (2000, 3))
    events = 1 + np.cumsum(np.random.default_rng(0).uniform(0.1, 2 * spacing, 40))
    recording = read(numbered, dt=DT, time="none", align=events, window=(0, 0.4))
    training, held_out = (
        {int(at) for trial in side for at in trial.read()[:, 0]} for side in Trials.build(recording).split(0.2)
    )
    assert any(recording.overlaps) and len(training) > 2 * len(held_out) > 0 and not training & held_out


def test_what_was_not_recorded_is_missing_from_a_window():
    recording = read(frame().drop(index=[52, 53]), align=[0.1, 2.5, 30], window=(-0.25, 0.25))
    expected = np.array([ACTIVITY[np.arange(-3, 7)], ACTIVITY[45:55]])
    expected[0, :3] = expected[1, 7:9] = np.nan
    np.testing.assert_array_equal(recording.trials(), expected)
    np.testing.assert_allclose(recording.averages()["all"], np.nanmean(expected, axis=0))
    assert Trials.build(recording).trimmed().lengths == [10, 10]  # so a fit's averages stay aligned
    rates = read(SPIKES, align=[0.1], window=(-0.25, 0.45)).activity
    assert np.isnan(rates[:3]).all() and not np.isnan(rates[3:]).any()


def test_events_may_count_from_the_start_of_each_trial():
    trials, cues = ACTIVITY.reshape(4, 30, 6), np.array([0.5, 0.25, -1, 1.4])
    expected = np.array([trials[0, 8:14], trials[1, 3:9], np.r_[trials[3, 26:], np.full((2, 6), np.nan)]])
    options = {"align": "cue", "window": (-0.1, 0.2), "key": "dff", "layout": "trials,time,neurons"}
    for clock in ({"dt": DT}, {"time": TIMES[:30]}):
        np.testing.assert_array_equal(read({"dff": trials, "cue": cues} | clock, **options).trials(), expected)
    rows = pd.DataFrame({"time_s": SPIKE_TIMES % 4, "unit": SPIKE_UNITS, "trial": (SPIKE_TIMES // 4).astype(int)})
    for name, column in (COLUMNS | {"go_cue": CUES - STARTS}).items():
        rows[name] = np.array(column)[rows.trial]
    np.testing.assert_allclose(read(rows, **OPTIONS).trials(), rates_around(CUES[[0, 3, 4]]))


def test_columns_with_a_value_for_each_frame():
    table = frame().assign(tone=np.isin(np.arange(120), [20, 21, 70, 100]) * 1, block=np.arange(120) // 60)
    recording = read(table, align="tone", window=(-0.5, 0.5), conditions="block", select=[0, 1])
    np.testing.assert_array_equal(recording.trials(), [ACTIVITY[10:30], ACTIVITY[60:80]])
    assert recording.conditions == [0, 1]
    table[["time", "tone"]][::2].to_csv("slower.csv")
    assert np.array_equal(read(frame(), align="slower.csv:tone", window=(0, 0.1)).trials()[1], ACTIVITY[70:72])


def test_a_tables_events_count_as_its_starts_do():
    starts, options = np.array([0, 40, 80]), {"align": "cue", "window": (-0.1, 0.2), "inputs": "cue"}
    in_frames = pd.DataFrame({"start": starts, "stop": starts + 30, "cue": starts + 10})
    in_ms = (50 * in_frames).rename(columns={"start": "start_ms", "stop": "stop_ms"})
    for trials in ({"trials": in_frames}, {"trial_times": in_ms}):
        recording = read(frame(), **trials, **options)
        np.testing.assert_array_equal(recording.trials(), ACTIVITY[starts[:, None] + np.arange(8, 14)])
        assert np.flatnonzero(recording.inputs).tolist() == [2, 8, 14]


def test_a_recording_is_selected_from_again():
    windows = read(frame(), align=[1, np.nan, 1.2, 3], window=(0, 0.5), conditions=list("abcd"))
    later = read(windows, select=[0, 2], bin_size=0.1)
    assert (later.trial_numbers, later.conditions, later.n_frames) == ([0, 3], ["a", "d"], 10)
    np.testing.assert_allclose(later.trials()[1], ACTIVITY[60:70].reshape(5, 2, 6).mean(axis=1))


def test_a_trial_without_a_value_has_an_input_of_zero():
    assert read(frame(), trial_length=40, inputs=[1, np.nan, 2]).inputs[::40, 0].tolist() == [1, 0, 2]


def test_other_events_take_the_columns_of_their_trials():
    recording = read(SPIKES, trial_times=TABLE, align=[5.0, 6.0, 17.0], window=(0, 1), conditions="target")
    assert recording.conditions == ["R", "R", "L"] and says(recording, "left out: 0, 2, 3,")
    with pytest.raises(InputError, match="the read that cuts the windows"):
        read(recording, inputs=TABLE)


def test_an_alf_session_has_its_probes_side_by_side():
    save_session()
    save_probe("alf/probe01/pykilosort")
    np.save("alf/_ibl_wheel.position.npy", np.arange(2000.0))
    np.save("alf/_ibl_wheel.timestamps.npy", np.arange(2000) / 100)
    for source in (".", "alf", ["alf/probe00", "alf/probe01"]):
        recording = read(source, inputs="go_cue", behaviour="wheel.position")
        assert recording.regions == ["probe00"] * 4 + ["probe01"] * 4
        assert (len(recording.trials()), recording.inputs.sum()) == (5, 4)
        np.testing.assert_allclose(recording.behaviour[[0, 60], 0], [2, 402])
    table = "alf/_ibl_trials.table.pqt"
    recording = read("alf/probe00", trial_times=table, inputs=f"{table}:go_cue")
    assert (recording.n_neurons, recording.n_frames, recording.inputs.sum()) == (4, 300, 4)


def test_a_curators_version_of_a_sorting_is_read_only_on_request():
    save_probe("probe00")
    np.save("probe00/_ab_spikes.clusters.npy", np.array([0, 0, 1, 2])[SPIKE_UNITS])
    pd.DataFrame({"cluster_id": range(4), "label": [1, 0.3, 0.3, 1]}).to_csv("probe00/clusters.metrics.csv")
    recording = read("probe00", cells="good")
    assert recording.neuron_ids == [0, 3] and says(recording, "_ab_spikes.clusters.npy")
    assert read("probe00/_ab_spikes.clusters.npy").neuron_ids == [0, 1, 2]
    with pytest.raises(InputError, match="selects by label"):
        read("probe00/_ab_spikes.clusters.npy", cells="good")


@pytest.mark.parametrize("form", ["bare", "named", "milliseconds", "onsets", "marker", "column", "table"])
def test_events_in_a_file_of_their_own(form):
    times, activity = np.arange(400) * 0.05, np.random.default_rng(0).normal(size=(400, 4))
    frames = np.array([40, 120, 200, 280])
    table = pd.DataFrame({"cue": times[frames], "side": list("lrlr")})
    written, options = {
        "milliseconds": (pd.DataFrame({"cue (ms)": 50 * frames}), {}),
        "onsets": (table.rename(columns={"cue": "onset"}), {}),
        "marker": (pd.DataFrame({"time": times, "cue": np.isin(range(400), frames) * 1}), {}),
        "column": (table, {"align": "events.csv:cue"}),
        "table": (table, {"trial_times": "events.csv", "align": "cue"}),
    }.get(form, (table[["cue"]], {}))
    written.to_csv("events.csv", index=False, header=form != "bare")
    recording = read(activity, dt=0.05, window=(-0.5, 1), **{"align": "events.csv"} | options)
    np.testing.assert_array_equal(recording.trials(), activity[frames[:, None] + np.arange(-10, 20)])


def test_a_table_of_events_with_no_telling_name_asks_for_its_column():
    with pytest.raises(InputError, match="TABLE:COLUMN"):
        read(np.eye(40, 4), dt=0.1, window=(0, 1), align=pd.DataFrame({"cue": [1, 2], "side": ["l", "r"]}))


@pytest.mark.parametrize("times", [[1.0, 5.0, 9.0, 13.0], [1.0, 1.7, 9.3, 13.1]])
def test_each_row_of_a_log_of_codes_is_an_event(times):
    log = pd.DataFrame({"time": times, "angle": [45, 90, 0, 90]})
    recording = read(SPIKES, align=log, window=(-0.25, 0.45), conditions="angle", select="angle>0", smooth=0)
    assert recording.conditions == [45, 90, 90]
    np.testing.assert_allclose(recording.trials(), rates_around(np.delete(times, 2)), rtol=1e-6)


def test_events_that_lie_in_other_trials_are_pointed_out():
    with pytest.warns(CORNNWarning, match="events of trials 1, 2 lie in other trials"):
        read(SPIKES, trial_times=TABLE, align=np.array([1, 2, 5.5, 13, 17]), window=(0, 1))


@pytest.mark.parametrize(("rule", "rows"), [("target=L,r", [0, 2, 4]), ("target!=r", [0, 1, 2, 3, 4])])
def test_a_label_that_no_trial_has_is_pointed_out(rule, rows):
    with pytest.warns(CORNNWarning, match="No trial has target=r. It holds L, R"):
        assert read(SPIKES, trial_times=TABLE, select=rule).trial_numbers == rows
