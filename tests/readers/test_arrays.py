"""NumPy, MATLAB and plain HDF5 files."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymatreader import read_mat
from readers.samples import (
    ACTIVITY,
    DT,
    NAMES,
    SPIKE_TIMES,
    SPIKE_UNITS,
    TIMES,
    TRAINS,
    Trap,
    assert_activity,
    assert_counts,
    cell,
    read_npz,
    save_mat73,
    says,
)
from scipy import sparse
from scipy.io import savemat

from cornn_lightning import CORNNWarning, InputError, read

STACKED = ACTIVITY.reshape(4, 30, 6)


def read_npy(array, **options):
    np.save("array.npy", array)
    return read("array.npy", **options)


def read_mat5(variables, **options):
    savemat("data.mat", variables)
    return read("data.mat", **options)


@pytest.mark.parametrize(("array", "other"), [(ACTIVITY, "neurons,time"), (ACTIVITY.T, "time,neurons")])
def test_a_guessed_orientation_is_announced_with_its_remedy(array, other):
    with pytest.warns(CORNNWarning, match=f"--layout {other}"):
        assert_activity(read_npy(array))
    assert_activity(read_npy(array, layout=other, time="none"), ACTIVITY.T)


def test_smoothness_decides_where_neurons_outnumber_frames():
    wide = np.random.default_rng(0).normal(size=(60, 200)).cumsum(axis=0)
    assert_activity(read_npy(wide), wide)
    assert_activity(read_npy(wide.T), wide)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("beside", "dt"), [({"t": TIMES[:20]}, DT), ({"cell_ids": np.arange(50) * 3}, None)])
def test_timestamps_or_ids_decide_the_orientation(beside, dt):
    wide = np.random.default_rng(0).normal(size=(20, 50))
    assert_activity(read_npz({"dff": wide.T} | beside), wide, dt)


@given(position=st.integers(0, 6), is_transposed=st.booleans(), is_time=st.booleans())
def test_a_clock_in_any_row_or_column_is_no_neuron(position, is_transposed, is_time):
    array = np.insert(ACTIVITY, position, TIMES if is_time else np.arange(120), axis=1)
    assert_activity(read(array.T if is_transposed else array), dt=DT if is_time else None)


@given(
    seed=st.integers(0, 10_000), n_neurons=st.integers(2, 12), kind=st.sampled_from(["counts", "walk", "sorted"])
)
def test_plain_activity_loses_no_frame_and_no_neuron(seed, n_neurons, kind):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(80, n_neurons))
    activity = {
        "counts": random.poisson(1.5, noise.shape),
        "walk": noise.cumsum(axis=0),
        "sorted": (noise + 100 * np.arange(n_neurons)).round(),
    }[kind]
    assert_activity(read(activity), activity)


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u4"])
def test_integers_become_floats_exactly(dtype):
    limits = np.iinfo(np.dtype(dtype))
    extremes = np.random.default_rng(0).choice([limits.min, limits.max], (30, 3))
    recording = read_npy(extremes.astype(dtype))
    np.testing.assert_array_equal(np.diff(recording.activity, axis=0), np.diff(extremes, axis=0))


def test_infinities_become_missing_values():
    with pytest.warns(CORNNWarning, match="6 infinite"):
        recording = read_npy(np.where(TIMES[:, None] == 1, np.inf, ACTIVITY), layout="time,neurons")
    assert_activity(recording, np.where(TIMES[:, None] == 1, np.nan, ACTIVITY))


@given(order=st.permutations(range(3)))
def test_three_axes_in_any_order(order):
    layout = ",".join(["trials", "time", "neurons"][axis] for axis in order)
    recording = read(STACKED.transpose(order), layout=layout)
    assert_activity(recording)
    assert recording.trial_bounds == [(0, 30), (30, 60), (60, 90), (90, 120)]


def test_three_axes_from_matlab_are_not_guessed():
    with pytest.raises(InputError, match="--layout neurons,time,trials"):
        read_mat5({"dff": np.random.default_rng(0).normal(size=STACKED.T.shape)})


def test_several_candidates_are_listed():
    arrays = {"raw": ACTIVITY + 1, "dff": ACTIVITY, "stimulus": ACTIVITY[:, :2]}
    with pytest.raises(InputError, match=r"dff \(120 x 6\), raw \(120 x 6\)\. .*--key dff"):
        read_npz(arrays)
    with pytest.raises(InputError, match=r"'df'.*raw.*dff"):
        read_npz(arrays, key="df")
    assert_activity(read_npz(arrays, key="dff"))


def test_what_lies_beside_the_activity_is_used():
    regions = ["V1"] * 3 + ["M2"] * 3
    recording = read_npz({"dff": ACTIVITY, "fps": 20, "names": NAMES, "area": regions, "trial": TIMES // 3})
    assert_activity(recording, dt=DT)
    assert (recording.neuron_ids, recording.regions) == (NAMES, regions)
    assert recording.trial_bounds == [(0, 60), (60, 120)]


@pytest.mark.parametrize("name", ["cell", "location", "labels"])
def test_a_value_per_frame_is_not_taken_for_one_per_neuron_or_spike(name):
    assert_activity(read_npz({"dff": ACTIVITY, name: np.arange(120) % 3}))
    assert_activity(
        read_npz({"dff": ACTIVITY[:, 0], "t": TIMES, name: np.arange(120) % 3}, key="dff"), ACTIVITY[:, :1], DT
    )


@pytest.mark.parametrize("pattern", ["trial_{}", "trial{}/dff"])
def test_numbered_trials_are_joined_in_numerical_order(pattern):
    with h5py.File("data.h5", "w") as file:
        for number, trial in enumerate(np.split(ACTIVITY, 12)):
            file[pattern.format(number)] = trial
    recording = read("data.h5")
    assert_activity(recording)
    assert len(recording.trial_bounds) == 12
    assert_activity(read("data.h5", key=pattern.format(1)), ACTIVITY[10:20])


def test_timestamps_of_the_wrong_length_are_pointed_out():
    assert says(read_npz({"dff": ACTIVITY, "time": TIMES[1:]}), "not used as timestamps")


def test_the_name_of_a_struct_is_not_a_unit_of_time():
    assert says(read_mat5({"S": {"dff": ACTIVITY, "time": TIMES * 1000}}), "--time-unit")


def test_a_pickled_dictionary_is_read_without_running_it():
    assert_activity(read_npy({"dff": ACTIVITY, "fs": np.float32(20), "other": Trap()}), dt=DT)
    assert not Path("sprung").exists()


@pytest.mark.parametrize("convert", [np.ndarray.tolist, lambda array: array.astype(object), np.asfortranarray])
def test_what_a_pickled_dictionary_may_hold(convert):
    content = {"dff": convert(ACTIVITY), "names": np.array(NAMES, object), "t": TIMES.tolist()}
    content |= {"itself": content, "day": np.array(["2024"], "M8[D]")}
    assert_activity(recording := read_npy(content), dt=DT)
    assert recording.neuron_ids == NAMES


def test_matlab_names_with_a_blank():
    assert read_mat5({"dff": ACTIVITY, "names": cell(["", *NAMES[1:]])}).neuron_ids == ["unnamed#0", *NAMES[1:]]


def test_sparse_matrices():
    events = np.where(ACTIVITY > 3, ACTIVITY, 0)
    sparse.save_npz("events.npz", sparse.csr_array(events))
    assert_activity(read("events.npz"), events)
    assert_activity(read_mat5({"S": sparse.csc_array(events.T)}), events)


def test_hdf5_attributes_give_the_rate_or_the_unit():
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("session/dff", data=ACTIVITY.T).attrs["frame_rate"] = 20
    assert_activity(read("data.h5"), dt=DT)
    with h5py.File("data.h5", "a") as file:
        file.create_dataset("session/time", data=TIMES).attrs["units"] = "ms"
    assert_activity(read("data.h5"), dt=DT / 1000)


@pytest.fixture(params=["5", "7.3"])
def read_matlab(request):
    def with_cells(value):
        if isinstance(value, dict):
            return {name: with_cells(item) for name, item in value.items()}
        return cell([with_cells(item) for item in value]) if isinstance(value, list) else value

    def save_and_read(variables, **options):
        if request.param == "5":
            return read_mat5(with_cells(variables), **options)
        save_mat73("data.mat", variables)
        return read("data.mat", **options)

    return save_and_read


def test_matlab_nested_structs(read_matlab):
    recording = read_matlab({"mouse": {"day": {"dff": ACTIVITY.T, "fs": 20.0, "names": NAMES}}})
    assert_activity(recording, read_mat("data.mat")["mouse"]["day"]["dff"].T, DT)
    assert recording.neuron_ids == NAMES


def test_matlab_cell_of_trials(read_matlab):
    variables = {"trials": [ACTIVITY[:50].T, ACTIVITY[50:].T]}
    recording = read_matlab(variables)
    assert_activity(recording)
    assert recording.trial_bounds == [(0, 50), (50, 120)]
    assert_activity(read_matlab(variables, key="trials{2}"), ACTIVITY[50:])


def test_matlab_struct_per_neuron(read_matlab):
    recording = read_matlab({"cells": [{"trace": trace, "area": "V1"} for trace in ACTIVITY.T], "t": TIMES})
    assert_activity(recording, dt=DT)
    assert recording.regions == ["V1"] * 6


def test_matlab_cell_of_spike_trains_keeps_the_empty_one(read_matlab):
    trains = [TRAINS[0], np.empty(0), *TRAINS[1:]]
    assert_counts(read_matlab({"spikes": trains}, smooth=0), trains)


PADDED = np.array([np.pad(train, (0, 130 - len(train)), constant_values=np.nan) for train in TRAINS])


@pytest.mark.parametrize(
    "arrays",
    [
        {"spike_times": SPIKE_TIMES, "spike_clusters": SPIKE_UNITS},
        {"spike_times_ms": SPIKE_TIMES * 1000, "unit": SPIKE_UNITS},
        {"times": SPIKE_TIMES, "labels": SPIKE_UNITS},
        {f"units/u{unit}/spike_times": train for unit, train in enumerate(TRAINS)},
        {"trains": cell(TRAINS)},
        {"spike_times": PADDED},
        {"data": np.nan_to_num(PADDED).T},
        {f"unit_{unit}": train for unit, train in enumerate(TRAINS)},
    ],
)
def test_spike_times_in_arrays(arrays):
    assert_counts(read_npz(arrays, smooth=0))


def test_spike_times_in_samples_need_the_rate():
    arrays = {"spike_times": (SPIKE_TIMES * 1e5).round().astype(np.uint64), "unit": SPIKE_UNITS}
    with pytest.raises(InputError, match="--sampling-rate"):
        read_npz(arrays)
    assert_counts(read_npz(arrays, sampling_rate=1e5, smooth=0))


def test_spikes_are_never_pooled_in_silence():
    assert says(read_npz({"spike_times": SPIKE_TIMES}), "one unit's")
    assert_counts(read_npz({"spike_times": SPIKE_TIMES, "who": SPIKE_UNITS}, smooth=0))
