import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from readers.samples import ACTIVITY, Trap, assert_activity, frame
from scipy.io import savemat

from cornn_lightning import CORNNError, InputError, read
from cornn_lightning.errors import MissingExtraError, MissingFileError, TooLargeError


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["dff"] = ACTIVITY


WRITERS = {
    "data.npy": lambda path: np.save(path, ACTIVITY),
    "data.npz": lambda path: np.savez(path, dff=ACTIVITY),
    "data.mat": lambda path: savemat(path, {"dff": ACTIVITY}),
    "data.h5": save_hdf5,
    "data.xlsx": lambda path: frame(None).to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_gives_one_error_that_names_it(name):
    WRITERS[name](name)
    content = Path(name).read_bytes()
    for length in (0, 3, 20, 130, len(content) // 2, len(content) - 9):
        Path(name).write_bytes(content[:length])
        with pytest.raises(CORNNError, match=name):
            read(name)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("wrong", ["wrong.csv", "wrong.mat", "wrong"])
def test_contents_decide_the_format_not_the_name(name, wrong):
    WRITERS[name](name)
    assert_activity(read(Path(name).rename(wrong)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"II*\x00" + bytes(99), "image or a movie"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (pickle.dumps(Trap()), "pickle"),
        (np.random.default_rng(0).bytes(999), "neither text nor"),
        (b"time,a,b\n", "no rows of numbers"),
        (b"\n\n", "no text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_is_called_by_its_name(content, message):
    Path("data.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read("data.csv")
    assert not Path("sprung").exists()


def test_a_wrong_path_shows_what_is_there():
    np.save("traces.npy", ACTIVITY)
    with pytest.raises(MissingFileError, match=r"holds traces\.npy"):
        read("trace.npy")
    with pytest.raises(InputError, match=r"neither Suite2p.*holds traces\.npy"):
        read(".")


def test_an_array_larger_than_memory_is_streamed_or_refused():
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("dff", shape=(10**10, 1000), dtype="f4", chunks=(100, 1000))
    assert read("data.h5").n_frames == 10**10
    with pytest.raises(TooLargeError, match="stream=True"):
        read("data.h5", stream=False)


@pytest.mark.parametrize(
    ("name", "library", "extra"), [("data.h5", "h5py", "hdf5"), ("data.xlsx", "openpyxl", "excel")]
)
def test_a_missing_library_gives_the_install_command(monkeypatch, name, library, extra):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(MissingExtraError, match=rf'pip install "\.\[{extra}\]"'):
        read(name)
