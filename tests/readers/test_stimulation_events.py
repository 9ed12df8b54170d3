from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest

from cornn_lightning import InputError, Recording, read

RECORDING = Recording(np.random.default_rng(0).normal(size=(20, 3)), dt=0.1, neuron_ids=["a", "b", "c"])


def test_a_table_of_events_covers_its_share_of_each_frame():
    Path("light.csv").write_text("onset (ms),duration,neuron,power\n200,250,b,2\n1000,100,c,4\n1500,100,a,1\n")
    expected = np.zeros((20, 2))
    expected[2:5, 0], expected[10, 1] = [2, 2, 1], 4
    recording = read(RECORDING, stimulation="light.csv", exclude="a")
    np.testing.assert_allclose(recording.stimulation, expected)
    np.testing.assert_allclose(read(recording, bin_size=0.2).stimulation, expected.reshape(10, 2, 2).mean(1))
    in_frames = pd.DataFrame({"onset_frame": [3], "duration_frames": [2], "cell": [1]})
    assert np.argwhere(read(RECORDING.activity, stimulation=in_frames).stimulation).tolist() == [[3, 1], [4, 1]]


@pytest.mark.parametrize(
    ("change", "words"),
    [({"neuron": ["z"]}, "names the neurons z"), ({"onset": [50]}, "one clock"), ({"duration": [0]}, "above 0")],
)
def test_bad_events_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        read(RECORDING, stimulation=pd.DataFrame({"onset": [0.2], "duration": [0.1], "neuron": ["a"]} | change))


def test_nwb_gives_targeted_intervals_or_one_light_for_all():
    file = pynwb.NWBFile("a test", "1", datetime(2020, 1, 1, tzinfo=UTC))
    for unit in (7, 8, 9):
        file.add_unit(id=unit, spike_times=np.linspace(0, 1.95, 4 * unit))
    table = file.create_time_intervals("photostimulation")
    table.add_column("targets", "the lit units", index=True, table=file.units)
    table.add_row(start_time=0.5, stop_time=0.7, targets=[0, 2])
    file.add_stimulus(pynwb.TimeSeries(name="laser", data=np.arange(200) // 100 * 3.0, unit="W", rate=100.0))
    with pynwb.NWBHDF5IO("session.nwb", "w") as stream:
        stream.write(file)
    targeted, wide = (
        read("session.nwb", bin_size=0.1, stimulation=name) for name in ("photostimulation", "laser")
    )
    assert np.argwhere(targeted.stimulation).tolist() == [[4, 0], [4, 2], [5, 0], [5, 2]]  # into bins 5 and 6
    assert wide.stimulation[[8, 9]].tolist() == [[0] * 3, [3] * 3]


def patterned_file(segmented):
    """Two planes, whose ids are the same, and the layout of ndx-patterned-ogen. The second plane has 3 traces."""
    with h5py.File("patterned.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"

        def region(name, table, rows):
            file.create_dataset(name, data=rows).attrs["table"] = file[table].ref

        for table in ("near", "far", "aimed"):
            file[f"segmentation/{table}/id"] = [10, 11, 12, 13]
        for plane, rows in (("near", [0, 1, 2, 3]), ("far", [3, 0, 1])):
            file[f"{plane}/data"] = np.random.default_rng(0).normal(size=(20, len(rows)))
            file.create_dataset(f"{plane}/starting_time", data=0.0).attrs["rate"] = 10.0
            region(f"{plane}/rois", f"segmentation/{plane}", rows)
        for name, rows in (("first", [0, 3]), ("second", [1, 2])):
            region(f"general/{name}/targeted_rois", "segmentation/aimed", [0, 1])
            if segmented:
                region(f"general/{name}/segmented_rois", "segmentation/far", rows)
        table = file.create_group("intervals/holograms")
        table.attrs["neurodata_type"] = "PatternedOptogeneticStimulusTable"
        table.update(id=[0, 1], start_time=[0.2, 1.0], stop_time=[0.4, 1.1], power_per_roi=[[2.0, 4], [6, 8]])
        table.update(frequency=[50.0, 25], pulse_width=[0.01, 0.01])
        table["targets"] = np.array([file[f"general/{name}"].ref for name in ("first", "second")], h5py.ref_dtype)
    return "patterned.nwb"


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_patterned_light_reaches_the_segmented_rois_of_its_own_plane():
    path, expected = patterned_file(segmented=True), np.zeros((20, 3))
    expected[2:4, :2], expected[10, 2] = [2, 1], 1.8  # 3 pulses of 10 ms, at 6 W, in 100 ms
    far = read(path, key="far", stimulation="holograms")
    np.testing.assert_allclose(far.stimulation, expected)
    assert any("1 of the 4 stimulated cells were not read" in note for note in far.notes)
    both = read(path, key=["near", "far"], stimulation="holograms")
    np.testing.assert_allclose(both.stimulation, np.c_[np.zeros((20, 4)), expected])
    assert any("stimulation" in note and "holograms" in note for note in read(path, key="far").notes)


def test_patterned_light_whose_targets_have_no_traces_is_refused():
    path = patterned_file(segmented=False)
    with pytest.raises(InputError, match="rows of /segmentation/aimed, and none of them"):
        read(path, key="far", stimulation="holograms")
    assert read(path, key="far", inputs="holograms").inputs.sum() == pytest.approx(3)
