"""Sources in memory, and `Recording` itself."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readers.samples import ACTIVITY, DT, NAMES, TIMES, TRAINS, assert_activity, assert_counts, frame

from cornn_lightning import InputError, Recording, read
from cornn_lightning.readers import is_readable


@pytest.mark.parametrize(
    "table",
    [
        frame(),
        frame().convert_dtypes(),
        frame().set_index("time"),
        frame().assign(condition=pd.Categorical(["rest"] * 120)),
        frame(None).set_axis(TIMES),
        frame(None).set_axis(TIMES).T,
        frame(None).set_axis(pd.to_timedelta(TIMES, unit="s")),
        frame(None).set_axis(pd.date_range("2024", periods=120, freq="50ms", tz="UTC")),
    ],
)
def test_frames_with_time_in_a_column_or_the_index(table):
    before = table.copy()
    recording = read(table)
    assert_activity(recording, dt=DT)
    assert recording.neuron_ids == NAMES
    recording.activity[:] = 0
    pd.testing.assert_frame_equal(table, before)


def test_an_index_of_trials_and_times():
    index = pd.MultiIndex.from_product([range(2), TIMES[:60]], names=["trial", "time"])
    recording = read(frame(None).set_axis(index))
    assert_activity(recording, dt=DT)
    assert recording.trial_bounds == [(0, 60), (60, 120)]


def test_pynapple():
    import pynapple as nap

    epochs = nap.IntervalSet([0, 3], [1.99, 5.99])
    traces = nap.TsdFrame(t=TIMES, d=ACTIVITY, columns=NAMES, time_support=epochs, metadata={"area": ["V1"] * 6})
    recording = read(traces, inputs=nap.Tsd(t=TIMES, d=TIMES))
    assert_activity(recording, ACTIVITY[np.r_[0:40, 60:120]], DT)
    assert (recording.trial_bounds, recording.regions) == ([(0, 40), (40, 100)], ["V1"] * 6)
    np.testing.assert_allclose(recording.inputs[:, 0], traces.t)

    units = nap.TsGroup({3 * unit: nap.Ts(train) for unit, train in enumerate(TRAINS)}, nap.IntervalSet(0, 20))
    assert is_readable(traces) and is_readable(units)
    assert_counts(read(units, smooth=0))
    assert read(units, trial_times=nap.IntervalSet([0, 5], [2, 6])).trial_bounds == [(0, 40), (40, 60)]
    assert read(units).neuron_ids == [0, 3, 6, 9]


def test_is_readable_leaves_arrays_to_the_caller():
    sources = ["a.npy", Path("a"), frame(), ACTIVITY, [ACTIVITY], Recording(ACTIVITY)]
    assert [is_readable(source) for source in sources] == [True, True, True, False, False, False]


def test_a_recording_can_be_amended():
    original = Recording(ACTIVITY, inputs=TIMES, trial_bounds=[(0, 40), (60, 120)])
    assert read(original) is original
    amended = read(original, dt=DT, exclude=0)
    assert_activity(amended, ACTIVITY[np.r_[0:40, 60:120], 1:], DT)
    assert amended.trial_bounds == [(0, 40), (40, 100)]
    np.testing.assert_array_equal(amended.inputs[:, 0], TIMES[np.r_[0:40, 60:120]])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"activity": TIMES}, r"\(time, neurons\)"),
        ({"activity": ACTIVITY + 1j}, "real numbers"),
        ({"activity": [[0, 1], [2, np.inf]]}, "frame 1 of neuron 1"),
        ({"dt": 0}, "positive"),
        ({"neuron_ids": [1] * 6}, "must differ"),
        ({"regions": ["V1"]}, "expected 6, got 1"),
        ({"trial_bounds": [(0, 50), (40, 60)]}, "trial 1 is"),
    ],
)
def test_a_recording_checks_its_fields(fields, message):
    with pytest.raises(InputError, match=message):
        Recording(**{"activity": ACTIVITY} | fields)


def test_reading_imports_no_torch_and_the_flags_import_no_numpy():
    script = (
        "import sys, cornn_lightning.cli.reading; assert 'numpy' not in sys.modules;"
        "cornn_lightning.read([[1, 2], [4, 3], [0, 1]]); assert not {'torch', 'lightning'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
