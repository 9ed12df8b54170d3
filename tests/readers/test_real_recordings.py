"""Public recordings, against their documented counts and the libraries that their labs use."""

import numpy as np
import pandas as pd
import pytest
from pymatreader import read_mat
from pynwb import NWBHDF5IO
from readers.samples import assert_activity, assert_counts
from scipy.io import loadmat

from cornn_lightning import InputError, read


def n_spikes(recording):
    return round(recording.activity.sum(dtype=float) * recording.dt)


@pytest.mark.parametrize(("worm", "shape"), [(1, (3137, 109)), (2, (3134, 135))])
def test_worm(recordings, worm, shape):
    path = recordings / f"worm/raw_full_data_worm_{worm}.npz"
    recording = read(path)
    assert recording.activity.shape == shape
    assert_activity(recording, np.load(path)["arr_0"])


def test_miniscope(recordings):
    path = recordings / "miniscope/Miniscope.csv"
    recording = read(path)
    assert recording.activity.shape == (4001, 51)
    assert_activity(recording, pd.read_csv(path).to_numpy()[:, 1:], dt=0.05)


def test_calcium_events_have_a_time_row(recordings):
    path = recordings / "calcium_events/bla_events.csv"
    recording = read(path)
    assert recording.activity.shape == (17987, 39)
    rows = [line.split(",") for line in path.read_text().splitlines()]
    assert_activity(recording, np.array(rows[1:], float).T, dt=0.1)


def test_head_direction(recordings):
    path = recordings / "head_direction/DataHDCells_RunSleep.mat"
    with pytest.raises(InputError, match=r"Qsws .*Qrun .*Qrem .*--key"):
        read(path)
    recording = read(path, key="Qrun", dt=0.01)
    assert recording.n_neurons == 19
    assert_activity(recording, loadmat(path, variable_names=["Qrun"])["Qrun"], dt=0.01)


def test_macaque_areas_side_by_side(recordings):
    path, keys = recordings / "macaque_v1_v2/sample_data.mat", ["X", "Y_V1", "Y_V2"]
    recording = read(path, key=keys, regions=["V1", "V1", "V2"], trial_length=10)
    assert_activity(recording, np.hstack([loadmat(path)[key] for key in keys]))
    assert recording.regions == ["V1"] * 110 + ["V2"] * 31
    assert len(recording.trial_bounds) == 400


def test_human_units(recordings):
    recording = read(next(recordings.glob("human_units/*.nwb")), smooth=0)
    assert (recording.n_neurons, n_spikes(recording)) == (35, 214_278)
    assert recording.n_frames * recording.dt == pytest.approx(2821, abs=1)


@pytest.mark.filterwarnings("ignore:The .manufacturer. field")
def test_nwb_units(recordings):
    path = recordings / "nwb_units/A8604-211122.nwb"
    recording = read(path, smooth=0)
    assert (recording.neuron_ids, n_spikes(recording)) == ([6, 191, 206], 21_354)
    with NWBHDF5IO(path, load_namespaces=False) as file:
        assert_counts(recording, file.read().units["spike_times"][:])


def test_hippocampus_keeps_its_silent_units(recordings):
    recording = read(recordings / "hippocampus/spikes.mat", smooth=0)
    assert (recording.n_neurons, recording.activity.any(axis=0).sum(), n_spikes(recording)) == (37, 31, 28_829)


def test_matlab_v73(recordings):
    path = recordings / "matlab_v73/d533101.cell_metrics.cellinfo.mat"
    recording = read(path, smooth=0, trial_times=[(0, 600)])
    assert (recording.n_neurons, n_spikes(recording)) == (1, 849)
    assert_counts(recording, [np.ravel(read_mat(path)["cell_metrics"]["spikes"]["times"])])


@pytest.mark.parametrize(
    ("name", "shape", "n_cells", "dt"),
    [("suite2p_large", (2000, 219), 20, None), ("suite2p_small", (201, 55), 5, 0.2)],
)
def test_suite2p(recordings, name, shape, n_cells, dt):
    plane = recordings / name / "suite2p/plane0"
    corrected = (np.load(plane / "F.npy") - 0.7 * np.load(plane / "Fneu.npy")).T
    cells = np.flatnonzero(np.load(plane / "iscell.npy")[:, 0])
    recording = read(recordings / name)
    assert (recording.neuron_ids, len(cells)) == (cells.tolist(), n_cells)
    assert_activity(recording, corrected[:, cells], dt)
    assert read(plane, cells="all").activity.shape == shape


def test_suite2p_keeps_rois_that_are_all_zero(recordings):
    assert np.sum(~read(recordings / "suite2p_large", cells="all", neuropil=0).activity.any(axis=0)) == 47


def test_kilosort(recordings):
    with pytest.raises(InputError, match="--sampling-rate"):
        read(recordings / "kilosort")
    recording = read(recordings / "kilosort", sampling_rate=30_000, smooth=0)
    assert (recording.n_neurons, n_spikes(recording)) == (15, 94_565)


@pytest.mark.parametrize(
    ("path", "shape", "n_trials"),
    [
        ("motor_cortex/exampleData.mat", (610, 50), 10),
        ("reaching/reach2dir.npz", (7055, 61), 112),
        ("steinmetz/steinmetz2.npz", (10040, 1070), 251),
        ("gfp_control/BrainScanner20180223_141721.nwb", (2244, 62), 8),
    ],
)
def test_files_that_need_no_option(recordings, path, shape, n_trials):
    recording = read(recordings / path)
    assert (recording.activity.shape, len(recording.trial_bounds)) == (shape, n_trials)
