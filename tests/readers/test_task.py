"""Inputs, trials and regions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readers.samples import ACTIVITY, DT, NAMES, TIMES, assert_activity, frame, read_npz, read_text

from cornn_lightning import InputError, read

DRIVE = np.random.default_rng(1).normal(size=(120, 2)).round(3)
REGIONS = ["V1", "V1", "M2", "M2", "S1", "S1"]


@pytest.mark.parametrize("inputs", [DRIVE, DRIVE.T, "drive.npy", "drive.csv", "task.npz:drive"], ids=lambda _: "")
def test_inputs_from_values_or_files(inputs):
    np.save("drive.npy", DRIVE)
    np.savez("task.npz", drive=DRIVE, other=TIMES)
    pd.DataFrame(DRIVE, columns=["tone", "light"]).to_csv("drive.csv")
    np.testing.assert_array_equal(read(frame(), inputs=inputs).inputs, DRIVE)


def test_inputs_named_in_the_source_are_not_neurons():
    table = frame().assign(tone=DRIVE[:, 0], light=DRIVE[:, 1]).to_csv(index=False)
    for recording in (
        read_text(table, inputs=["tone", "light"]),
        read_npz({"x": ACTIVITY, "u": DRIVE}, inputs="u"),
    ):
        np.testing.assert_array_equal(recording.activity, ACTIVITY)
        np.testing.assert_array_equal(recording.inputs, DRIVE)


def test_inputs_may_lack_the_last_row_but_no_more():
    np.testing.assert_array_equal(read(frame(), inputs=DRIVE[:-1]).inputs[:-1], DRIVE[:-1])
    with pytest.raises(InputError, match=r"\(118, 2\).*120 frames"):
        read(frame(), inputs=DRIVE[:-2])


def test_an_input_with_a_faster_clock_beside_it_is_averaged():
    speed = np.random.default_rng(2).normal(size=240)
    source = {"neural": {"dff": ACTIVITY, "t": TIMES}, "wheel": {"speed": speed, "t": np.arange(240) * DT / 2}}
    np.testing.assert_allclose(read(source, inputs="speed").inputs[:, 0], speed.reshape(-1, 2).mean(axis=1))


def test_a_slower_input_holds_its_value():
    slow = pd.DataFrame({"time": TIMES[::4], "speed": DRIVE[::4, 0]})
    np.testing.assert_allclose(read(frame(), inputs=slow).inputs[:, 0], np.repeat(DRIVE[::4, 0], 4), atol=1e-12)
    with pytest.raises(InputError, match="do not overlap"):
        read(frame(), inputs=slow.assign(time=slow.time + 100))


@pytest.mark.parametrize(
    "options",
    [
        {"trials": [(70, 100), (10, 40)]},
        {"trials": "frames.npy"},
        {"trial_times": [(0.5, 2.0), (3.5, 5.0)]},
        {"trial_times": "trials.csv"},
    ],
)
def test_trials_select_frames_and_their_inputs(options):
    np.save("frames.npy", [[10, 40], [70, 100]])
    Path("trials.csv").write_text("trial,start_ms,stop_ms,outcome\n1,500,2000,hit\n2,3500,5000,miss\n")
    recording = read(frame(), inputs=DRIVE, **options)
    assert_activity(recording, ACTIVITY[np.r_[10:40, 70:100]], DT)
    np.testing.assert_array_equal(recording.inputs, DRIVE[np.r_[10:40, 70:100]])
    assert recording.trial_bounds == [(0, 30), (30, 60)]


@pytest.mark.parametrize("options", [{"trial_length": 60}, {"trials": ["a"] * 60 + ["b"] * 60}])
def test_trials_from_a_length_or_labels(options):
    assert read(frame(), **options).trial_bounds == [(0, 60), (60, 120)]


def test_overlapping_trials_share_no_frame():
    recording = read(frame(), trial_times=[(0, 4), (3, 6)])
    assert_activity(recording, dt=DT)
    assert recording.trial_bounds == [(0, 80), (80, 120)]


@pytest.mark.parametrize("regions", [REGIONS, "list.txt", "by_id.csv", "labels.npy"])
def test_regions_follow_their_neurons(regions):
    Path("list.txt").write_text("\n".join(REGIONS))
    pd.DataFrame({"cell": NAMES, "area": REGIONS})[::-1].to_csv("by_id.csv", index=False)
    np.save("labels.npy", REGIONS)
    assert read(frame(), regions=regions, exclude="c2").regions == ["V1", "V1", "M2", "S1", "S1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": [(0, 121)]}, "outside the 120 frames"),
        ({"trials": [(0, 1.5)]}, "--trial-times"),
        ({"trials": 4}, "--trial-length"),
        ({"trial_length": 7}, "do not divide"),
        ({"trial_times": [(50, 60)]}, "hold none of the frames"),
        ({"trials": [(0, 9)], "trial_length": 10}, "only one of"),
        ({"regions": ["V1", "M2"]}, "2 labels, but there are 6"),
        ({"inputs": "speed"}, "neither a file nor a name"),
        ({"exclude": "c9"}, "names c9"),
        ({"cells": "good"}, "does not label"),
        ({"dt": -1}, "--dt.*positive"),
        ({"layout": "rows"}, "--layout"),
        ({"time_unit": "h"}, "--time-unit"),
    ],
)
def test_wrong_options_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        read(frame(), **options)


def test_read_options_repeat_the_read_through_json():
    options = {"key": "b", "dt": np.float32(0.5), "trials": np.array([[0, 9], [20, 40]]), "exclude": np.int64(2)}
    first = read_npz({"a": DRIVE, "b": ACTIVITY}, **options)
    again = read(first.source, **json.loads(json.dumps(first.read_options)))
    assert_activity(again, np.delete(ACTIVITY[np.r_[0:9, 20:40]], 2, axis=1), 0.5)
    assert again.trial_bounds == first.trial_bounds
