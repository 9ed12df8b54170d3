"""Small recordings with known contents, and writers of the formats that have no library at hand."""

import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cornn_lightning import read

DT = 0.05
TIMES = np.arange(120) * DT
ACTIVITY = np.random.default_rng(0).normal(size=(120, 6)).cumsum(axis=0).round(4)
NAMES = [f"c{number}" for number in range(6)]
TRAINS = [np.sort(np.random.default_rng(unit).uniform(0, 20, 100 + 10 * unit)).round(5) for unit in range(4)]
SPIKE_TIMES = np.concatenate(TRAINS)
SPIKE_UNITS = np.repeat(np.arange(4), [len(train) for train in TRAINS])


def frame(time="time"):
    table = pd.DataFrame(ACTIVITY, columns=NAMES)
    if time is not None:
        table.insert(0, time, TIMES)
    return table


def read_text(content, encoding="utf-8", **options):
    Path("table.csv").write_bytes(content.encode(encoding))
    return read("table.csv", **options)


def read_npz(arrays, **options):
    np.savez("arrays.npz", **arrays)
    return read("arrays.npz", **options)


def assert_activity(recording, expected=ACTIVITY, dt=None):
    assert recording.activity.shape == expected.shape
    np.testing.assert_allclose(np.asarray(recording.activity), expected, rtol=1e-5)
    assert recording.dt is None if dt is None else abs(recording.dt / dt - 1) < 2e-3


def assert_counts(recording, trains=TRAINS, start=0.0):
    """Compare unsmoothed rates with NumPy's histogram."""
    edges = start + np.arange(recording.n_frames + 1) * recording.dt - 1e-9
    expected = np.column_stack([np.histogram(train, edges)[0] for train in trains])
    assert expected.sum() == sum(map(len, trains))
    assert_activity(recording, expected / recording.dt, recording.dt)


def says(recording, words):
    return any(words in note for note in recording.notes)


def cell(items):
    array = np.empty(len(items), object)
    for position, item in enumerate(items):
        array[position] = item
    return array


class Trap:
    """Makes a folder named ``sprung`` if it is unpickled in the ordinary way."""

    def __reduce__(self):
        return os.mkdir, ("sprung",)


def save_mat73(path, variables):
    """Write dictionaries as structs and lists as cells, as MATLAB's -v7.3 does."""

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                write(node, field, item)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[write(store, f"r{len(store)}", item).ref] for item in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16)), "char"
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_plane(folder, activity=ACTIVITY, is_cell=None, **settings):
    """Write a Suite2p plane whose F - 0.7 Fneu is ``activity``. Return F and Fneu as (time, neurons)."""
    folder = Path(folder)
    folder.mkdir(parents=True)
    neuropil = np.random.default_rng(1).uniform(1, 2, activity.shape)
    fluorescence = activity + 0.7 * neuropil
    flags = np.ones(activity.shape[1]) if is_cell is None else is_cell
    np.save(folder / "F.npy", fluorescence.T.copy())
    np.save(folder / "Fneu.npy", neuropil.T.copy())
    np.save(folder / "spks.npy", np.abs(activity.T))
    np.save(folder / "iscell.npy", np.column_stack([flags, np.full(len(flags), 0.6)]))
    np.save(folder / "ops.npy", {"fs": 20.0, "meanImg": np.zeros((4, 4))} | settings)
    return fluorescence, neuropil


def save_caiman(path, **estimates):
    with h5py.File(path, "w") as file:
        absent = dict.fromkeys(["F_dff", "S", "idx_components", "idx_components_bad"], "NoneType")
        for name, value in (absent | {"C": ACTIVITY.T, "b": np.ones((400, 2))} | estimates).items():
            file[f"estimates/{name}"] = value
        file["params/data/fr"] = 20
