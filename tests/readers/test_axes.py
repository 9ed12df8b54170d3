"""Layouts of any number of axes, in arrays and cells; and what settles the axes where none is given."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readers.samples import assert_activity, cell
from scipy import sparse
from scipy.io import savemat

import cornn_lightning as cornn
from cornn_lightning import InputError, read

NAMES = ["stimulus", "decision", "trials", "time", "neurons"]
COUNTS = np.random.default_rng(0).poisson(3, (2, 3, 4, 9, 5)).astype(float)
FRAMES = COUNTS.reshape(-1, 5)


def read_mat(variables, **options):
    savemat("data.mat", variables)
    return read("data.mat", **options)


def cells_of(array, n_outer):
    cells = np.empty(array.shape[:n_outer], object)
    for place in np.ndindex(cells.shape):
        cells[place] = array[place]
    return cells


@settings(max_examples=40)
@given(order=st.permutations(range(5)), n_outer=st.integers(0, 4))
def test_any_order_of_axes_with_any_of_them_as_cells(order, n_outer):
    array, layout = COUNTS.transpose(order), ",".join(NAMES[axis] for axis in order)
    recording = read_mat({"x": cells_of(array, n_outer) if n_outer else array}, key="x", layout=layout)
    assert_activity(recording, COUNTS.transpose([axis for axis in order if axis < 3] + [3, 4]).reshape(-1, 5))
    assert recording.trial_bounds == [(start, start + 9) for start in range(0, len(FRAMES), 9)]
    if n_outer != 1:
        assert set(read("data.mat", key="x", layout=layout, conditions="decision").conditions) == {0, 1, 2}


@given(order=st.permutations(range(5)), start=st.integers(0, 215), length=st.integers(1, 100))
def test_many_axes_are_streamed(order, start, length):
    np.save("x.npy", COUNTS.transpose(order))
    layout = [NAMES[axis] for axis in order]
    streamed, loaded = (read("x.npy", layout=layout, stream=stream).activity for stream in (True, False))
    np.testing.assert_array_equal(streamed[start : start + length], loaded[start : start + length])


def test_the_layout_of_dpca_is_asked_for_and_its_axes_are_conditions():
    variables = {"firingRates": COUNTS.transpose(4, 0, 1, 3, 2), "trialNum": np.full((5, 2, 3), 4)}
    with pytest.raises(InputError, match=r"axis of firingRates.*--layout neurons,trials,trials,time,trials"):
        read_mat(variables | {"time": np.arange(9) / 20})
    recording = read("data.mat", layout="neurons,stimulus,decision,time,repeats", conditions="decision")
    assert_activity(recording, FRAMES, 0.05)
    assert recording.conditions == [decision for _ in range(2) for decision in range(3) for _ in range(4)]
    for wrong in ("time,trials", "neurons,neurons,time", "neurons,trials,time"):
        with pytest.raises(InputError, match="--layout"):
            read("data.mat", key="firingRates", layout=wrong)


def test_a_movie_is_no_rival():
    assert_activity(read_mat({"x": FRAMES, "y": np.ones((216, 3, 8, 8))}), FRAMES)


def test_a_matrix_for_each_neuron_of_which_one_lacks_a_trial():
    rasters = list(COUNTS.reshape(24, 9, 5).transpose(2, 0, 1))
    with pytest.raises(InputError, match="Neither the file nor the values"):
        read_mat({"binned_data": cell(rasters)})
    expected = FRAMES.copy()
    rasters[4], expected[-9:, 4] = rasters[4][:-1], np.nan
    assert_activity(read_mat({"binned_data": cell(rasters)}, layout="neurons,trials,time"), expected)


def test_matrices_that_differ_as_neurons_do_are_not_taken_for_trials():
    rng = np.random.default_rng(0)
    rasters = rng.poisson(rng.lognormal(0, 1, (12, 1, 1)), (12, 60, 15))
    with pytest.raises(InputError, match=r"as neurons do.*--layout neurons,trials,time"):
        read_mat({"binned_data": cell(rasters)})
    assert read_mat({"binned_data": cell(rasters.transpose(2, 1, 0))}).n_neurons == 12
    assert read("data.mat", layout="time,neurons,trials").n_neurons == 12


def test_pynapples_tensor_of_time_events_and_neurons():
    import pynapple as nap

    tensor = nap.TsdTensor(np.arange(9) / 20, COUNTS.reshape(24, 9, 5).transpose(1, 0, 2))
    assert_activity(read(tensor, layout="time,events,neurons"), FRAMES, 0.05)


def test_sparse_trials_and_a_trial_of_one_frame():
    trials = np.split(FRAMES, [100, 101])
    for convert in (sparse.csc_array, np.asarray):
        recording = read_mat({"trials": cell([convert(trial.T) for trial in trials])})
        assert_activity(recording, FRAMES)
        assert recording.trial_bounds == [(0, 100), (100, 101), (101, 216)]


@pytest.mark.parametrize("first", [0, 2])
def test_a_column_of_a_table_of_cells(first):
    rows = [cell([at, 9, trial.T[:2], trial.T]) for at, trial in enumerate(COUNTS.reshape(24, 9, 5))]
    key = f"seq{{:,{4 - first}}}"
    with pytest.raises(InputError, match="differ in shape") as refusal:
        read_mat({"seq": np.stack(rows)[:, first:]})
    assert f"key={key!r}" in str(refusal.value)
    assert_activity(read("data.mat", key=key, layout="neurons,time"), FRAMES)
    assert_activity(read("data.mat", key=key.replace(":", "2"), layout="neurons,time"), FRAMES[9:18])
    with pytest.raises(InputError, match=r"there are 24 x \d cells"):
        read("data.mat", key="seq{:,7}")


def test_a_pattern_joins_arrays_of_several_trials():
    with h5py.File("data.h5", "w") as file:
        file["train_data"], file["valid_data"] = np.split(COUNTS.reshape(24, 9, 5), [20])
    assert_activity(recording := read("data.h5", key="*_data", layout="trials,time,neurons"), FRAMES)
    assert len(recording.trial_bounds) == 24


def test_spike_times_in_cells_of_three_axes():
    times = np.sort(np.random.default_rng(0).uniform(0, 1, (2, 5, 3, 30)))
    recording = read_mat({"spikes": cells_of(times, 3)}, layout="stimulus,neurons,trials", smooth=0)
    counts = np.apply_along_axis(lambda train: np.histogram(train, 20, (0, 1))[0], -1, times)
    assert_activity(recording, 20 * counts.transpose(0, 2, 3, 1).reshape(-1, 5), 0.05)


@pytest.mark.parametrize("align", ["start", "end"])
def test_padding_settles_the_axes_of_pynapples_tensor(align):
    import pynapple as nap

    rng, starts = np.random.default_rng(0), np.arange(10.0)
    units = nap.TsGroup({unit: nap.Ts(np.sort(rng.uniform(0, 10, 300))) for unit in range(6)})
    epochs = nap.IntervalSet(starts, starts + rng.uniform(0.4, 0.9, 10))
    tensor = nap.build_tensor(units, epochs, bin_size=0.05, align=align)
    assert_activity(read(tensor), tensor.transpose(1, 2, 0).reshape(-1, 6))
    assert [finding.kind for finding in cornn.check(tensor)] == ["swapped"]
    with pytest.raises(InputError, match="layout='neurons,trials,time'"):
        cornn.fit(tensor)
    assert "swapped" not in [finding.kind for finding in cornn.check(tensor.transpose(1, 2, 0))]


@given(seed=st.integers(0, 10_000), shape=st.sampled_from([(60, 90), (90, 60)]), is_turned=st.booleans())
def test_rates_that_differ_by_neuron_settle_the_axes(seed, shape, is_turned):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.lognormal(0, 1, shape[1]), shape)
    np.save("x.npy", counts.T if is_turned else counts)
    assert_activity(read("x.npy"), counts)


@pytest.mark.parametrize("shape", [(60, 90), (90, 60), (10, 40, 20)])
def test_noise_in_a_file_is_not_guessed_and_in_memory_is_as_fit_takes_it(shape):
    np.save("x.npy", noise := np.random.default_rng(0).normal(size=shape))
    with pytest.raises(InputError, match=r"Neither the file nor the values.*--layout"):
        read("x.npy")
    assert_activity(read(noise), noise.reshape(-1, shape[-1]))
