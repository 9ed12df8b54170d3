"""Objects and files of xarray, pandas, pynapple, SpikeInterface and neo, made by those libraries."""

import json
import pickle
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import neo
import netCDF4
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from readers.samples import ACTIVITY, DT, NAMES, TIMES, TRAINS, Trap, assert_activity, assert_counts, frame, says

from cornn_lightning import InputError, read
from cornn_lightning.data.recording import LazyActivity
from cornn_lightning.errors import MissingExtraError
from cornn_lightning.sources import as_trials

pytestmark = pytest.mark.filterwarnings("ignore")

SAVES = {
    "object": lambda data, **_: data,
    "netCDF-3": lambda data, **options: data.to_netcdf("data.nc", engine="scipy", **options) or "data.nc",
    "netCDF-4": lambda data, **options: data.to_netcdf("data.nc", engine="netcdf4", **options) or "data.nc",
    "a group": lambda data, **options: (
        data.to_netcdf("data.nc", engine="h5netcdf", group="a/b", **options) or "data.nc"
    ),
    "Zarr 2": lambda data, **options: data.to_zarr("data.zarr", zarr_format=2, **options) and "data.zarr",
    "Zarr 3": lambda data, **options: data.to_zarr("data.zarr", zarr_format=3, **options) and "data.zarr",
}


@pytest.mark.parametrize("save", SAVES)
def test_xarrays_names_scales_gaps_and_clocks(save):
    values = ACTIVITY.round(2)
    values[7, 2] = np.nan
    data = xr.Dataset(
        {
            "x": (("cell", "trial", "time"), values.reshape(20, 6, 6).transpose(2, 0, 1)),
            "wheel": (("trial", "time"), TIMES.reshape(20, 6)),
            "shape": (("cell", "height", "width"), np.ones((6, 20, 20))),
        },
        {
            "time": pd.to_timedelta(50 * np.arange(6), "ms"),
            "cell": NAMES,
            "quality": ("cell", ["good"] * 5 + ["noise"]),
        },
    )
    packing = {"x": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}}
    recording = read(SAVES[save](data, encoding=packing), stream=True)
    assert isinstance(recording.activity, LazyActivity) == (save != "object")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(recording.activity))[3:], values[3:, :5], atol=1e-5)
    assert (recording.neuron_ids, recording.dt, len(recording.trial_bounds)) == (NAMES[:5], DT, 20)


@pytest.mark.parametrize("units", ["ms", "milliseconds since 2024-01-01", "milliseconds since the tone"])
def test_netcdf_from_its_own_library(units):
    with netCDF4.Dataset("data.nc", "w") as file:
        file.createDimension("roi", 120), file.createDimension("time", None)
        file.createVariable("time", "f8", "time")[:] = 50 * np.arange(6)
        file["time"].units = units
        file.createVariable("dff", "f4", ("roi", "time"))[:] = ACTIVITY
    assert_activity(read("data.nc"), ACTIVITY.T, DT)
    netCDF4.Dataset("data.nc", "w").close()  # fails if the reader left it open


def test_fit_believes_the_names_of_axes_and_needs_none():
    wide = xr.DataArray(ACTIVITY, dims=["channel", "frame"])
    for source, n_neurons in ((wide, 120), ([wide, wide.T], 120), (xr.DataArray(ACTIVITY.T), 120)):
        assert as_trials(source).n_neurons == n_neurons
    with pytest.raises(InputError, match="are trial, time"):
        read(xr.DataArray(ACTIVITY, dims=["trial", "time"]))


def test_packed_values_are_unpacked_or_pointed_out():
    data = xr.Dataset({"dff": (("time", "neuron"), ACTIVITY)})
    data.to_zarr("data.zarr", encoding={"dff": {"dtype": "int32", "scale_factor": 1e-4, "_FillValue": -(2**31)}})
    assert_activity(read("data.zarr/dff"))
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("dff", data=ACTIVITY).attrs["scale_factor"] = 0.5
        file["dff"].dims[1].label = "time"
    assert_activity(recording := read("data.h5"), ACTIVITY.T)
    assert says(recording, "dff@scale_factor was not applied")


def test_a_list_of_spikes_in_netcdf_has_its_unit_of_time():
    units = np.repeat(range(4), list(map(len, TRAINS)))
    data = xr.Dataset(
        {"time": ("spike", 1000 * np.concatenate(TRAINS), {"units": "ms"}), "unit": ("spike", units)}
    )
    assert_counts(read(SAVES["netCDF-4"](data), smooth=0))


INDICES = {
    "seconds": pd.Index(TIMES, name="time"),
    "dates": pd.date_range("2024", periods=120, freq="50ms", tz="UTC"),
    "durations": pd.to_timedelta(50 * np.arange(120), "ms"),
}


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_pandas_json(orient, index):
    frame(None).set_axis(INDICES[index]).to_json("data.json", orient=orient, date_format="iso")
    Path("data.json").write_text(json.dumps(json.loads(Path("data.json").read_text()), sort_keys=True))
    assert_activity(recording := read("data.json"), dt=DT)
    assert recording.neuron_ids == NAMES


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("options", [{}, {"format": "table", "complib": "blosc", "complevel": 3}])
def test_pandas_hdf5(options, index):
    table = frame(None).assign(c0=ACTIVITY[:, 0].astype(int), state="rest").set_axis(INDICES[index])
    table.to_hdf("data.h5", key="day/neural", **options)
    if pd.read_hdf("data.h5").index.dtype.kind != table.index.dtype.kind:
        pytest.skip("this version of pandas reads its own durations back as plain integers")
    assert_activity(recording := read("data.h5"), table[NAMES].to_numpy(), DT)
    assert recording.neuron_ids == NAMES
    table[["c1"]].to_hdf("data.h5", key="speed", **options)
    with pytest.raises(InputError, match=r"day/neural, speed.*--key"):
        read("data.h5")
    recording = read("data.h5", key="c[23]*", inputs="speed")
    assert_activity(recording, ACTIVITY[:, 2:4], DT)
    np.testing.assert_allclose(recording.inputs[:, 0], ACTIVITY[:, 1])


def test_pandas_blocks_without_their_attributes():
    frame().set_index("time").assign(c0=1).to_hdf("data.h5", key="neural")
    with h5py.File("data.h5", "a") as file:
        del file["neural"].attrs["CLASS"]
    assert_activity(read("data.h5", key="neural/block*_values"), np.c_[np.ones(120), ACTIVITY[:, 1:]], DT)


def test_pynapples_files(monkeypatch):
    epochs = nap.IntervalSet([0, 12], [8, 20])
    labels = {"quality": ["good", "noise", "good", "mua"]}
    group = nap.TsGroup({3 * unit: nap.Ts(train) for unit, train in enumerate(TRAINS)}, epochs, metadata=labels)
    group.save("units.npz")
    for source, ids in (("units.npz", [0, 6, 9]), (group.to_tsd(), [0, 3, 6, 9])):
        assert_activity(recording := read(source, smooth=0), group[ids].count(DT).values / DT, DT)
        assert (recording.neuron_ids, recording.trial_bounds) == (ids, [(0, 160), (160, 320)])
    nap.TsdFrame(TIMES, ACTIVITY, columns=NAMES).save("traces.npz")
    nap.IntervalSet(1, 2).save("trial.npz")
    assert_activity(recording := read("traces.npz", trial_times="trial.npz"), ACTIVITY[20:40], DT)
    assert recording.neuron_ids == NAMES
    monkeypatch.setitem(sys.modules, "pynapple.io.interface_npz", None)
    with pytest.raises(MissingExtraError, match=r"\[pynapple\]"):
        read("units.npz")


@pytest.fixture
def si():
    return pytest.importorskip("spikeinterface.core")


def new_sorting(n_segments=1):
    si = pytest.importorskip("spikeinterface.core")
    trains = {f"u{unit}": (train * 1e5).round().astype(int) for unit, train in enumerate(TRAINS)}
    sorting = si.NumpySorting.from_unit_dict([trains] * n_segments, 1e5)
    sorting.set_property("quality", ["good", "good", "mua", "noise"])
    return sorting


@pytest.mark.parametrize("kind", ["numpy_folder", "zarr", "npz"])
def test_spikeinterfaces_files(si, kind):
    sorting, path = new_sorting(2), f"sorting.{kind}"
    si.NpzSortingExtractor.write_sorting(sorting, path) if kind == "npz" else sorting.save(
        format=kind, folder=path
    )
    recording, n_kept = read(path, smooth=0), 4 if kind == "npz" else 3  # an .npz has no labels
    assert recording.neuron_ids == ["u0", "u1", "u2", "u3"][:n_kept] and len(recording.trial_bounds) == 2
    assert_counts(read(recording, trials=recording.trial_bounds[1:]), TRAINS[:n_kept])


@pytest.mark.parametrize("starts", [[5], [0, 0], [5, 40]])
def test_a_sorting_is_on_its_recordings_clock(si, starts):
    sorting = new_sorting(len(starts))
    raw = si.NumpyRecording([np.zeros((2_500_000, 1), "i1")] * len(starts), 1e5)
    for segment, start in enumerate(starts):
        raw.shift_times(start, segment)
    sorting.register_recording(raw)
    recording = read(sorting, trial_times=[(starts[-1], starts[-1] + 20)], smooth=0)
    assert_counts(read(recording, trials=[(0, 400)]), TRAINS[:3])
    if len(starts) > 1:
        assert read(sorting).trial_bounds == [(0, 500), (500, 1000)]


def in_an_attribute():
    frame().to_hdf("data.h5", key="neural")
    with h5py.File("data.h5", "a") as file:
        file["neural"].attrs["note"] = np.bytes_(pickle.dumps(Trap(), 0))
    return "data.h5"


def in_a_column():
    frame().assign(note=Trap()).to_hdf("data.h5", key="neural")
    return "data.h5"


def in_metadata():
    nap.TsdFrame(TIMES, ACTIVITY).save("data.npz")
    np.savez("data.npz", **dict(np.load("data.npz", allow_pickle=True)) | {"_metadata": {"note": Trap()}})
    return "data.npz"


def in_a_property():
    new_sorting().save(folder="sorting")
    np.save("sorting/properties/note.npy", [Trap()] * 4)
    return "sorting"


def in_a_codec():
    new_sorting().save(format="zarr", folder="sorting.zarr")
    Path("sorting.zarr/zarr.json").rename("root.json")
    Path("sorting.zarr/.zattrs").write_text(json.dumps(json.loads(Path("root.json").read_text())["attributes"]))
    Path("sorting.zarr/.zgroup").write_text('{"zarr_format": 2}')
    (path := Path("sorting.zarr/unit_ids")).joinpath("0").write_bytes(pickle.dumps(Trap()))
    metadata = {"zarr_format": 2, "shape": [4], "chunks": [4], "dtype": "<i8", "order": "C", "fill_value": 0}
    (path / ".zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}, "filters": None}))
    return "sorting.zarr"


@pytest.mark.parametrize("write", [in_an_attribute, in_a_column, in_metadata, in_a_property, in_a_codec])
def test_no_library_gets_to_run_a_pickle(write):
    with pytest.raises(InputError, match=r"pickle of \w+\.mkdir.*its own library|'pickle'"):
        read(write())
    assert not Path("sprung").exists()
    assert pickle.loads(pickle.dumps(Path("a"))) == Path("a")  # the guard has ended


def test_a_class_that_a_sorting_names_is_not_imported(monkeypatch):
    new_sorting().save(folder="sorting")
    Path("planted.py").write_text("import os; os.mkdir('sprung')")
    monkeypatch.syspath_prepend(Path.cwd())
    for path in Path("sorting").glob("[sp]*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"class": "planted.Sorting"}))
    assert read("sorting").n_neurons == 3 and not Path("sprung").exists()


def neo_trials(stops, names="abcd"):
    """Every other trial lists its units in reverse."""
    return [
        [neo.SpikeTrain(t[t < stop], stop, "s", name=name) for name, t in zip(names, TRAINS, strict=True)][
            :: (-1) ** at
        ]
        for at, stop in enumerate(stops)
    ]


@pytest.mark.parametrize("in_block", [False, True])
def test_neos_lengths_and_names(in_block):
    source = trials = neo_trials([20, 7.5, 25])
    if in_block:
        source = neo.Block()
        for trains in trials:
            source.segments.append(segment := neo.Segment())
            segment.spiketrains.extend(trains)
        segment.epochs.append(neo.Epoch([1], [2], units="s"))
    recording = read(source, smooth=0)
    assert (recording.neuron_ids, recording.trial_bounds) == (list("abcd"), [(0, 400), (400, 550), (550, 1050)])
    assert_counts(read(recording, trials=[(400, 550)]), [train[train < 7.5] for train in TRAINS])
    assert says(recording, "Left out: neo's epochs") == in_block
    assert as_trials(source).lengths == [400, 150, 500]
    with pytest.raises(InputError, match=r"segment 1 has 4 \(a, b, c, e\)"):
        read(neo_trials([20]) + neo_trials([20], "abce"))


@pytest.mark.parametrize(
    "source",
    [
        SimpleNamespace(segments=[object()]),
        SimpleNamespace(time_support=None),
        neo.Block(),
        neo.Segment(),
        {"a": frame()},
        [[1, 2], [3]],
        [object(), object()],
        {1, 2},
        None,
    ],
    ids=lambda source: type(source).__name__,
)
def test_an_unknown_object_gets_our_own_error(source):
    with pytest.raises(InputError, match=rf"Cannot read this {type(source).__name__}.*Give a path"):
        read(source)


def test_sessions_of_trials_are_told_how_to_be_given():
    with pytest.raises(InputError, match=r"list of sessions.*cornn\.read"):
        as_trials([[ACTIVITY[:50], ACTIVITY[50:]], [ACTIVITY[:30, :4], ACTIVITY[30:, :4]]])
