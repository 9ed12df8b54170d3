import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.samples import ACTIVITY, TIMES, frame, read_text, save_caiman, save_plane

from cornn_lightning import read
from cornn_lightning.data.recording import LazyActivity
from cornn_lightning.readers.formats.hdf5 import Hdf5Array


def save(kind, activity):
    if kind == "suite2p":
        save_plane(f"plane{len(activity)}", activity)
        return f"plane{len(activity)}"
    if kind == "caiman":
        save_caiman("data.h5", C=activity.T)
    elif kind == "npy":
        np.save("data.npy", activity)
        return "data.npy"
    else:
        with h5py.File("data.h5", "w") as file:
            file.create_dataset("dff", data=activity, chunks=(50, 3), compression="lzf")
    return "data.h5"


KINDS = ["npy", "hdf5", "caiman", "suite2p"]


@pytest.mark.parametrize("kind", KINDS)
def test_any_slice_of_a_stream_is_that_of_the_array(kind):
    recording = read(save(kind, ACTIVITY), stream=True, trials=[(5, 40), (60, 118)], exclude=[1])
    streamed = pickle.loads(pickle.dumps(recording.activity))
    expected = np.delete(ACTIVITY[np.r_[5:40, 60:118]], 1, axis=1)
    assert isinstance(streamed, LazyActivity)

    @given(index=st.slices(93) | st.integers(-93, 92))
    def check(index):
        np.testing.assert_allclose(streamed[index], expected[index])
        np.testing.assert_allclose(streamed[index, 2], expected[index, 2])

    check()


@pytest.mark.parametrize("kind", KINDS)
def test_memory_does_not_grow_with_the_length(kind):
    def peak(n_frames):
        path = save(kind, np.random.default_rng(0).normal(size=(n_frames, 6)))
        tracemalloc.start()
        activity = read(path, stream=True, trials=[(0, 100), (200, n_frames)]).activity
        for start in range(0, len(activity), 2000):
            activity[start : start + 2000]
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(5000) > 0.7 * peak(50_000)


def test_a_compressed_block_is_unpacked_once_per_pass(monkeypatch):
    activity = read(save("hdf5", ACTIVITY), stream=True, time="none", layout="time,neurons").activity
    reads, original = [], Hdf5Array._read
    monkeypatch.setattr(Hdf5Array, "_read", lambda array, index: reads.append(index) or original(array, index))
    np.testing.assert_array_equal(np.vstack([activity[start : start + 8] for start in range(0, 120, 8)]), ACTIVITY)
    assert len(reads) == 3


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_npy_is_mapped_a_few_rows_at_a_time_in_any_order(monkeypatch, order, axes):
    monkeypatch.setattr("cornn_lightning.readers.formats.numpy_files._MAPPED_BYTES", 2000)
    np.save("data.npy", np.array(ACTIVITY.reshape(4, 30, 6).transpose(axes), order=order))
    layout = ",".join(["trials", "time", "neurons"][axis] for axis in axes)
    np.testing.assert_array_equal(read("data.npy", layout=layout, stream=True).activity[7:100], ACTIVITY[7:100])


def test_a_streamed_array_loses_its_time_column():
    recording = read(save("npy", np.column_stack([TIMES, ACTIVITY])), stream=True)
    assert isinstance(recording.activity, LazyActivity)
    np.testing.assert_array_equal(recording.activity[:], ACTIVITY)


def test_what_is_in_memory_anyway_is_a_plain_array():
    assert isinstance(read_text(frame().to_csv(), stream=True).activity, np.ndarray)
    assert isinstance(read(save("npy", ACTIVITY)).activity, np.ndarray)
