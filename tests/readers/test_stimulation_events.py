from datetime import UTC, datetime
from pathlib import Path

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
