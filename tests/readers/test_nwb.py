"""Files written by pynwb."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ophys import Fluorescence, ImageSegmentation, OpticalChannel
from readers.samples import ACTIVITY, DT, TIMES, TRAINS, assert_activity, assert_counts, says

from cornn_lightning import CORNNWarning, InputError, read
from cornn_lightning.data.recording import LazyActivity

pytestmark = pytest.mark.filterwarnings("ignore:.*dimension of data")


def new_file():
    return NWBFile("a test", "id", datetime(2024, 1, 1, tzinfo=UTC))


def imaging(series, is_cell=None):
    """``series`` maps "container/name" to the arguments of a RoiResponseSeries."""
    file = new_file()
    plane = file.create_imaging_plane(
        name="plane",
        optical_channel=OpticalChannel(name="green", description="green", emission_lambda=500.0),
        description="plane",
        device=file.create_device("microscope"),
        excitation_lambda=920.0,
        indicator="GCaMP",
        location="V1",
    )
    module = file.create_processing_module("ophys", "traces")
    table = module.add(ImageSegmentation()).create_plane_segmentation("cells", plane, "cells")
    for roi in range(6):
        table.add_roi(id=10 + roi, pixel_mask=[(roi, roi, 1.0)])
    if is_cell is not None:
        table.add_column("iscell", "verdict and probability", np.column_stack([is_cell, np.full(6, 0.6)]))
    for path, arguments in series.items():
        container, name = path.split("/")
        if container not in module.data_interfaces:
            module.add(Fluorescence(name=container))
        rois = table.create_roi_table_region("rois", region=arguments.pop("rows", list(range(6))))
        module[container].create_roi_response_series(name=name, rois=rois, unit="a.u.", **arguments)
    return file


def save_and_read(file, **options):
    with NWBHDF5IO("data.nwb", "w") as writer:
        writer.write(file)
    return read("data.nwb", **options)


def test_conversion_and_offset_agree_with_pynwb():
    raw = (1000 * np.abs(ACTIVITY)).astype(np.uint16)
    recording = save_and_read(imaging({"F/f": {"data": raw, "rate": 20.0, "conversion": 0.5, "offset": -3e4}}))
    with NWBHDF5IO("data.nwb") as reader:
        assert_activity(recording, reader.read().processing["ophys"]["F"]["f"].get_data_in_units(), DT)
    assert (recording.neuron_ids, recording.regions) == (list(range(10, 16)), ["V1"] * 6)
    streamed = read("data.nwb", stream=True).activity
    assert isinstance(streamed, LazyActivity)
    np.testing.assert_array_equal(streamed[5:50], recording.activity[5:50])


@pytest.mark.parametrize("clock", [{"rate": 20.0}, {"timestamps": TIMES}])
def test_a_series_written_the_wrong_way_round(clock):
    save_and_read(imaging({"F/f": {"data": ACTIVITY, **clock}}))
    with h5py.File("data.nwb", "a") as file:
        del file["processing/ophys/F/f/data"]
        file["processing/ophys/F/f/data"] = ACTIVITY.T
    with pytest.warns(CORNNWarning, match="transposed"):
        assert_activity(read("data.nwb"), dt=DT)


def test_more_rois_than_frames_is_not_transposed():
    assert_activity(save_and_read(imaging({"F/f": {"data": ACTIVITY[:4], "rate": 20.0}})), ACTIVITY[:4], DT)


def test_suite2p_export_with_two_planes():
    series = {
        f"{kind}/plane{plane}": {"data": scale * ACTIVITY[:, rows], "rate": 20.0, "rows": rows}
        for kind, scale in [("Fluorescence", 1), ("Neuropil", 2), ("Deconvolved", 3)]
        for plane, rows in enumerate([[0, 1], [2, 3, 4, 5]])
    }
    with pytest.raises(InputError, match=r"Deconvolved/plane0.*Fluorescence/plane1.*--key"):
        save_and_read(imaging(series, is_cell=[1, 0, 1, 1, 0, 1]))
    recording = read("data.nwb", key="Fluorescence")
    assert_activity(recording, ACTIVITY[:, [0, 2, 3, 5]], DT)
    assert recording.neuron_ids == ["plane0/10", "plane1/12", "plane1/13", "plane1/15"]


def test_trials_and_behaviour_are_on_the_clock_of_the_session():
    file = imaging({"F/f": {"data": ACTIVITY, "rate": 20.0, "starting_time": 100.0}})
    file.add_trial(start_time=101.0, stop_time=102.0)
    file.add_trial(start_time=104.0, stop_time=109.0)
    speed = np.arange(300.0)
    file.add_acquisition(TimeSeries(name="speed", data=speed, unit="cm/s", rate=40.0, starting_time=99.0))
    recording = save_and_read(file, inputs="speed")
    frames = np.r_[20:40, 80:120]
    assert_activity(recording, ACTIVITY[frames], DT)
    assert recording.trial_bounds == [(0, 20), (20, 60)]
    np.testing.assert_allclose(recording.inputs[:, 0], speed[40:280].reshape(-1, 2).mean(axis=1)[frames])
    assert_activity(read("data.nwb", trials="none"), dt=DT)


def test_units_with_labels_and_one_without_spikes():
    file, trains = new_file(), [TRAINS[0][::-1], np.empty(0), TRAINS[1], TRAINS[2]]
    file.add_unit_column("quality", "curation")
    for unit, (train, quality) in enumerate(zip(trains, ["good", "good", "mua", "noise"], strict=True)):
        file.add_unit(id=7 * unit, spike_times=train, quality=quality)
    recording = save_and_read(file, smooth=0)
    assert recording.neuron_ids == [0, 7, 14]
    assert_counts(recording, trains[:3])
    assert read("data.nwb", cells="good").neuron_ids == [0, 7]


def test_units_are_missing_where_they_were_not_observed():
    file = new_file()
    file.add_unit(spike_times=np.r_[TRAINS[0], 25.0], obs_intervals=[[0.0, 20.0]])
    file.add_unit(spike_times=TRAINS[1][TRAINS[1] < 10], obs_intervals=[[0.0, 10.0]])
    recording = save_and_read(file)
    assert np.argwhere(np.isnan(recording.activity)).tolist() == [[frame, 1] for frame in range(200, 400)]
    assert says(recording, "1 spikes lie outside")


def test_a_file_without_neurons_lists_what_it_has():
    file = new_file()
    file.add_acquisition(TimeSeries(name="rates", data=ACTIVITY, unit="Hz", timestamps=TIMES))
    with pytest.raises(InputError, match=r"acquisition/rates \(120 x 6\).*--key"):
        save_and_read(file)
    with h5py.File("data.nwb", "a") as stored:
        stored["acquisition/rates/channel_conversion"] = np.arange(1.0, 7)
    assert_activity(read("data.nwb", key="rates"), ACTIVITY * np.arange(1, 7), DT)
