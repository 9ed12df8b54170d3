"""What pipelines say of their cells, their frames and their events."""

import json
from pathlib import Path

import h5py
import neo
import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import zarr
from pynwb import NWBHDF5IO, NWBFile, TimeSeries, get_manager
from pynwb.behavior import BehavioralTimeSeries
from pynwb.misc import IntervalSeries
from readers.samples import (
    ACTIVITY,
    DT,
    TIMES,
    TRAINS,
    assert_activity,
    assert_counts,
    save_caiman,
    save_mat73,
    save_plane,
    says,
)
from scipy.io import savemat

from cornn_lightning import CORNNError, InputError, read

pytestmark = pytest.mark.filterwarnings("ignore")


def new_nwb():
    return NWBFile("test", "1", pd.Timestamp("2020-01-01", tz="UTC").to_pydatetime())


def written(nwb, path="data.nwb", **options):
    with NWBHDF5IO(path, "w", **options) as file:
        file.write(nwb)
    return path


def with_rois(**columns):
    """An NWB file with ROI traces, by the schema's names."""
    with h5py.File("data.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        for name, values in {"id": np.arange(6), **columns}.items():
            file[f"processing/ophys/table/{name}"] = values
        series = file.create_group("processing/ophys/dff")
        series["data"], series["timestamps"], series["rois"] = ACTIVITY, TIMES, np.arange(6)
        series["rois"].attrs["table"] = file["processing/ophys/table"].ref
    return "data.nwb"


def marks(*chosen):
    return np.isin(np.arange(6), chosen)


@pytest.mark.parametrize(
    "columns",
    [
        {"valid_roi": marks(0, 2, 3)},
        {"accepted": marks(), "rejected": marks(), "keep": marks(0, 2, 3)},
        {"accepted": marks(2), "keep": marks(0, 2, 3)},
        {"Rejected": marks(1, 4, 5)},
    ],
)
def test_the_selection_of_rois_under_any_of_its_names(columns):
    assert read(with_rois(**columns)).neuron_ids == [0, 2, 3]
    np.savez("data.npz", dff=ACTIVITY, **columns)
    assert read("data.npz").neuron_ids == [0, 2, 3]


def test_a_persons_label_goes_before_the_sorters():
    nwb = new_nwb()
    for name in ("KSLabel", "quality"):
        nwb.add_unit_column(name, name)
    for train, person, sorter in zip(
        TRAINS, ["good", "", "noise", "good"], ["mua", "good", "good", "good"], strict=True
    ):
        nwb.add_unit(spike_times=train, quality=person, KSLabel=sorter)
    assert read(written(nwb), cells="good").neuron_ids == [0, 1, 3]
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, TRAINS))), metadata={"label": ["good", "noise", "mua", "good"]})
    assert read(group).neuron_ids == [0, 2, 3]


def test_parts_of_a_merged_roi_are_left_out():
    save_plane("plane0")
    np.save("plane0/stat.npy", [{"imerge": np.array([1, 2] if roi == 5 else [])} for roi in range(6)])
    assert read("plane0").neuron_ids == [0, 3, 4, 5]


def test_a_stale_dff_is_passed_over():
    save_caiman("data.hdf5", F_dff=np.ones((9, 120)))
    assert_activity(recording := read("data.hdf5"), dt=DT)
    assert says(recording, "older than the last selection")


def test_suite2ps_padding_settings_and_joined_files():
    padded = np.vstack([ACTIVITY, np.ones((1, 6))])
    fluorescence, neuropil = save_plane("combined", padded)
    fluorescence[-1, 3:] = 0
    np.save("combined/F.npy", fluorescence.T)
    Path("combined/ops.npy").rename("combined/settings.npy")
    np.save("combined/db.npy", {"nframes_per_folder": np.array([50, 70])})
    savemat("combined/Fall.mat", {"F": fluorescence.T, "Fneu": neuropil.T, "iscell": np.ones((6, 2))})
    for path in ("combined", "combined/Fall.mat"):
        assert_activity(recording := read(path), dt=DT)
        assert recording.trial_bounds == [(0, 50), (50, 120)]


def test_suite2ps_bad_frames_are_missing():
    save_plane("plane0", badframes=TIMES < 1)
    assert_activity(read("plane0", stream=True), np.where(TIMES[:, None] < 1, np.nan, ACTIVITY), DT)


@pytest.mark.parametrize("path", ["suite2p", "suite2p/combined"])
def test_a_choice_that_the_gui_saved_for_all_planes(path):
    for plane in (0, 1):
        save_plane(f"suite2p/plane{plane}", ACTIVITY[:, 3 * plane : 3 * plane + 3])
    Path("suite2p/combined").mkdir()
    np.save("suite2p/combined/iscell.npy", np.column_stack([marks(0, 4), np.ones(6)]))
    assert_activity(read(path), ACTIVITY[:, [0, 4]], DT)


def series_per_neuron():
    nwb = new_nwb()
    for neuron, trace in enumerate(ACTIVITY.T):
        nwb.add_acquisition(TimeSeries(name=f"cell_{5 * neuron}", data=trace, unit="a", timestamps=TIMES))
    return nwb


@pytest.mark.parametrize("key", [None, "cell_*"])
def test_a_series_for_each_neuron(key):
    assert_activity(recording := read(written(series_per_neuron()), key=key), dt=DT)
    assert recording.neuron_ids[:3] == ["cell_0", "cell_5", "cell_10"] and recording.regions is None


def nonzero(recording):
    return {frame: pytest.approx(value) for frame, value in enumerate(recording.inputs[:, 0]) if value}


def test_events_and_intervals_are_not_held():
    nwb = series_per_neuron()
    nwb.add_acquisition(
        TimeSeries(name="reward", data=[2.0, 8.0], unit="ul", timestamps=[0.02, 4.0], continuity="instantaneous")
    )
    nwb.add_stimulus(IntervalSeries(name="light", data=np.array([1, -1], "i1"), timestamps=[1.0, 1.125]))
    written(nwb)
    assert nonzero(read("data.nwb", inputs="reward")) == {0: 2, 80: 8}
    assert nonzero(read("data.nwb", inputs=nap.Ts([0.02, 0.03, 4.0]))) == {0: 2, 80: 1}
    for light in ("light", nap.IntervalSet(1, 1.125), pd.DataFrame({"onset_ms": [1000], "offset_ms": [1125]})):
        assert nonzero(read("data.nwb", inputs=light)) == {20: 1, 21: 1, 22: 0.5}


def test_bin_centres_are_not_bin_starts():
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, TRAINS))), time_support=nap.IntervalSet(1, 20))
    stimulus = nap.Tsd(np.arange(20_000) / 1000, (np.arange(20_000) // 100 == 50) * 1.0)
    assert nonzero(read(group.count(0.1), inputs=stimulus)) == {40: 1}


def test_a_series_has_a_time_index():
    series = pd.Series(np.arange(240.0), pd.Index(np.arange(240) * DT / 2, name="time"))
    np.testing.assert_allclose(read(ACTIVITY, dt=DT, inputs=series).inputs[:, 0], 2 * np.arange(120) + 0.5)


def test_an_input_that_is_linked_in_from_another_file():
    raw, manager = new_nwb(), get_manager()
    raw.add_acquisition(
        BehavioralTimeSeries(name="Position", time_series=TimeSeries(name="x", data=TIMES, unit="m", rate=20.0))
    )
    with NWBHDF5IO(written(raw, "raw.nwb"), manager=manager) as file:
        (nwb := series_per_neuron()).create_processing_module("behavior", "b").add(
            file.read().acquisition["Position"]
        )
        written(nwb, manager=manager)
    np.testing.assert_allclose(read("data.nwb", inputs="Position/x").inputs[:, 0], TIMES)


def test_intact_files_are_not_called_damaged():
    with h5py.File("data.h5", "w") as file:
        options = {"chunks": (9, 4), "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("dff", (9, 4), "f4", **options).id.write_direct_chunk((0, 0), b"x" * 30)
    with pytest.raises(CORNNError, match=r"plug-in.*pip install hdf5plugin"):
        read("data.h5")
    save_mat73("data.mat", {"dff": ACTIVITY})
    with h5py.File("data.mat", "a") as file:
        file.create_dataset("labels", data=np.full((3, 4, 2), 97, "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    assert_activity(read("data.mat"))


def test_neos_trains_and_segments():
    trains = [neo.SpikeTrain(1000 * train, 20_000, "ms", name=f"u{unit}") for unit, train in enumerate(TRAINS)]
    assert_counts(recording := read(trains, smooth=0))
    assert recording.neuron_ids == ["u0", "u1", "u2", "u3"]
    block = neo.Block()
    for start in (0, 10):
        block.segments.append(segment := neo.Segment())
        segment.spiketrains.extend(
            [neo.SpikeTrain(t[(t >= start) & (t < start + 10)], start + 10, "s", t_start=start) for t in TRAINS]
        )
    assert_counts(recording := read(block, smooth=0))
    assert len(recording.trial_bounds) == 2


@pytest.mark.parametrize("version", [2, 3])
def test_minians_stores(version):
    for name, values in {"C": ACTIVITY.T, "S": np.abs(ACTIVITY.T), "A": np.ones((6, 9, 9))}.items():
        store = zarr.open_group(f"minian/{name}.zarr", zarr_format=version)
        store.create_array(name, data=values, chunks=(3, 50, 9)[: values.ndim])
        store.create_array("unit_id", data=np.arange(6) * 2)
    assert_activity(recording := read("minian", stream=True))
    assert recording.neuron_ids == [0, 2, 4, 6, 8, 10]
    assert_activity(read("minian", key="S"), np.abs(ACTIVITY))


def test_nwb_as_zarr():
    root = zarr.open_group("data.nwb.zarr", zarr_format=2, attributes={"nwb_version": "2.7.0"})
    root.create_array("table/id", data=np.arange(6))
    root.create_array("table/status", shape=(6,), dtype=str)[:] = np.where(marks(1, 5), "good", "noise")
    # As zarr 2 writes text.
    metadata = json.loads((path := Path("data.nwb.zarr/table/status/.zarray")).read_text())
    path.write_text(json.dumps(metadata | {"fill_value": 0}))
    root.create_array("dff/data", data=ACTIVITY)
    root.create_array("dff/starting_time", data=np.zeros(1), attributes={"rate": 20.0})
    root.create_array("dff/rois", data=np.arange(6), attributes={"table": {"value": {"path": "/table"}}})
    assert_activity(read("data.nwb.zarr"), ACTIVITY[:, [1, 5]], DT)


def test_a_pickled_zarr_array_is_never_decoded():
    zarr.create_array("data.zarr", data=ACTIVITY, zarr_format=2)
    metadata = json.loads((path := Path("data.zarr/.zarray")).read_text())
    path.write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickles"):
        read("data.zarr")
