"""The outputs of Suite2p, CaImAn and Kilosort."""

from pathlib import Path

import numpy as np
import pytest
from readers.samples import (
    ACTIVITY,
    DT,
    SPIKE_TIMES,
    SPIKE_UNITS,
    TRAINS,
    Trap,
    assert_activity,
    assert_counts,
    save_caiman,
    save_plane,
    says,
)
from scipy.io import savemat

from cornn_lightning import CORNNWarning, InputError, read


@pytest.mark.parametrize("path", ["run", "run/suite2p", "run/suite2p/plane0", "run/suite2p/plane0/F.npy"])
def test_suite2p_selects_cells_and_subtracts_neuropil(path):
    save_plane("run/suite2p/plane0", is_cell=[0, 1, 1, 0, 0, 1])
    recording = read(path)
    assert_activity(recording, ACTIVITY[:, [1, 2, 5]], DT)
    assert recording.neuron_ids == [1, 2, 5]


def test_suite2p_rois_without_pixels_stay_empty():
    fluorescence, _ = save_plane("plane0")
    fluorescence[:, 3] = 0
    np.save("plane0/F.npy", fluorescence.T)
    assert_activity(read("plane0"), ACTIVITY * (np.arange(6) != 3), DT)


def test_suite2p_signals_and_coefficients():
    fluorescence, neuropil = save_plane("plane0", neucoeff=0.5)
    assert_activity(read("plane0"), fluorescence - 0.5 * neuropil, DT)
    assert_activity(read("plane0", neuropil=0), fluorescence, DT)
    assert_activity(read("plane0", key="spks"), np.abs(ACTIVITY), DT)
    assert_activity(read("plane0/spks.npy"), np.abs(ACTIVITY), DT)


def test_suite2p_planes_are_joined_in_order_and_combined_is_not_counted_twice():
    save_plane("suite2p/plane2", ACTIVITY[:, :2])
    save_plane("suite2p/plane10", ACTIVITY[:-1, 2:])
    save_plane("suite2p/combined")
    recording = read("suite2p")
    assert_activity(recording, ACTIVITY[:-1], DT)
    assert recording.regions == ["plane2"] * 2 + ["plane10"] * 4
    assert_activity(read("suite2p", key="plane2"), ACTIVITY[:, :2], DT)


def test_suite2p_folders_of_frames_are_trials():
    save_plane("plane0", frames_per_folder=np.array([50, 70], np.int32))
    assert read("plane0").trial_bounds == [(0, 50), (50, 120)]


def test_suite2p_settings_are_not_executed():
    save_plane("plane0", fs=np.float64(20), trap=Trap(), save_path=Path("somewhere"))
    assert read("plane0").dt == DT
    assert not Path("sprung").exists()


def test_suite2p_with_damaged_or_mismatched_companions():
    save_plane("plane0")
    Path("plane0/ops.npy").write_bytes(Path("plane0/ops.npy").read_bytes()[:200])
    with pytest.warns(CORNNWarning, match="ops.npy could not be read"):
        assert_activity(read("plane0"))
    np.save("plane0/iscell.npy", np.ones((5, 2)))
    with pytest.raises(InputError, match=r"5 ROIs, but F has 6.*--cells all"):
        read("plane0")
    assert_activity(read("plane0", cells="all"))


def test_suite2p_matlab_export_and_its_stale_curation():
    fluorescence, neuropil = save_plane("plane0", is_cell=[1, 1, 1, 0, 0, 0])
    savemat(
        "plane0/Fall.mat", {"F": fluorescence.T, "Fneu": neuropil.T, "iscell": np.ones((6, 2)), "ops": {"fs": 20}}
    )
    with pytest.warns(CORNNWarning, match="another choice of cells"):
        assert_activity(read("plane0/Fall.mat"), dt=DT)


def test_caiman_falls_back_on_c_and_says_so():
    save_caiman("cnmf.hdf5")
    with pytest.warns(CORNNWarning, match="no F_dff"):
        assert_activity(read("cnmf.hdf5"), dt=DT)
    with pytest.raises(InputError, match=r"no S\. Choose among C"):
        read("cnmf.hdf5", key="S")


def test_caiman_prefers_dff_and_keeps_accepted_components():
    save_caiman("cnmf.hdf5", F_dff=2 * ACTIVITY.T, idx_components=[1, 4], idx_components_bad=[0, 2, 3, 5])
    assert_activity(read("cnmf.hdf5"), 2 * ACTIVITY[:, [1, 4]], DT)
    assert_activity(read("cnmf.hdf5", key="estimates/C", cells="all"), dt=DT)


def test_caiman_indices_from_before_a_selection_are_not_applied_again():
    save_caiman("cnmf.hdf5", idx_components=[0, 1, 2, 4, 5, 7], idx_components_bad=[3, 6])
    assert_activity(read("cnmf.hdf5"), dt=DT)


def test_caiman_with_more_components_than_frames():
    save_caiman("cnmf.hdf5", C=ACTIVITY)
    assert_activity(read("cnmf.hdf5"), ACTIVITY.T, DT)


@pytest.fixture
def sorting():
    folder = Path("probe/kilosort4")
    folder.mkdir(parents=True)
    np.save(folder / "spike_times.npy", (SPIKE_TIMES * 1e5).round().astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", (10 * SPIKE_UNITS).astype(np.uint32))
    (folder / "params.py").write_text(
        "dat_path = 'C:\\Users\\x.bin'\nsample_rate = 100000.\nopen('sprung', 'w')\n"
    )
    return folder


def test_kilosort_rate_is_read_without_running_params(sorting):
    assert_counts(read("probe", smooth=0))
    assert not Path("sprung").exists()


@pytest.mark.parametrize("params", ["", "sample_rate = open('sprung', 'w') and 3e4", "sample_rate = 0"])
def test_kilosort_never_assumes_a_rate(sorting, params):
    (sorting / "params.py").write_text(params)
    with pytest.raises(InputError, match="--sampling-rate"):
        read(sorting)
    assert not Path("sprung").exists()


def test_phy_labels_override_kilosorts_and_unlabelled_clusters_stay(sorting):
    (sorting / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n10\tgood\n20\tmua\n99\tgood\n")
    (sorting / "cluster_group.tsv").write_text("cluster_id\tgroup\r\n10\tnoise\r\n", encoding="utf-8-sig")
    recording = read(sorting, smooth=0)
    assert recording.neuron_ids == [0, 20, 30]
    assert_counts(recording, [TRAINS[0], *TRAINS[2:]])
    assert says(recording, "1 unsorted")
    assert read(sorting, cells="good").neuron_ids == [0]


def test_a_unit_of_time_does_not_override_kilosorts_samples(sorting):
    assert_counts(read(sorting, time_unit="ms", smooth=0))


def test_kilosort_spikes_that_wrapped_below_zero(sorting):
    np.save(sorting / "spike_times.npy", np.r_[-5, (SPIKE_TIMES[1:] * 1e5).round().astype(int)].astype(np.uint64))
    assert_counts(read(sorting, smooth=0), [TRAINS[0][1:], *TRAINS[1:]])


def test_kilosort_files_of_different_sortings(sorting):
    np.save(sorting / "spike_clusters.npy", SPIKE_UNITS[1:])
    with pytest.raises(InputError, match=r"460 spikes, but spike_clusters.npy has 459"):
        read(sorting)


def test_suite2p_settings_go_before_those_of_an_earlier_run():
    fluorescence, neuropil = save_plane("plane0", fs=5.0, neucoeff=0.7)
    np.save("plane0/settings.npy", {"fs": 20.0, "extraction": {"neuropil_coefficient": 0.5}})
    with pytest.warns(CORNNWarning, match="ops.npy says 5 Hz, settings.npy says 20 Hz"):
        assert_activity(read("plane0"), fluorescence - 0.5 * neuropil, DT)


def test_caiman_cells_that_were_judged_by_hand():
    save_caiman("cnmf.hdf5", idx_components=[0, 1, 2], accepted_list=[3], rejected_list=[1])
    assert read("cnmf.hdf5").neuron_ids == [0, 2, 3]
    save_caiman("cnmf.hdf5", rejected_list=[1])
    assert read("cnmf.hdf5").neuron_ids == [0, 2, 3, 4, 5]


def save_sortings(pattern, rates=(1e5, 1e5)):
    for half, rate in enumerate(rates):
        (folder := Path("day", pattern.format(half))).mkdir(parents=True)
        np.save(folder / "spike_times.npy", (SPIKE_TIMES[half == SPIKE_UNITS // 2] * 1e5).round().astype(int))
        np.save(folder / "spike_clusters.npy", SPIKE_UNITS[half == SPIKE_UNITS // 2] % 2)
        (folder / "params.py").write_text(f"sample_rate = {rate}")


@pytest.mark.parametrize(("pattern", "name"), [("shank_{}", "shank_"), ("run_g0_imec{}/kilosort4", "imec")])
def test_shanks_and_probes_go_side_by_side(pattern, name):
    save_sortings(pattern)
    assert_counts(recording := read("day", smooth=0))
    assert recording.neuron_ids == [f"{name}{half}/{unit}" for half in (0, 1) for unit in (0, 1)]
    assert_counts(read("day", key=f"{name}1", smooth=0), TRAINS[2:])
    assert_counts(read(sorted(Path("day").iterdir()), smooth=0))


@pytest.mark.parametrize(
    ("pattern", "message"),
    [("kilosort{}", "several sortings"), ("day{0}/probe{0}", "several sortings"), ("probe{}", "different times")],
)
def test_sortings_that_may_not_share_a_clock_are_refused(pattern, message):
    save_sortings(pattern, (1e5, 2e5))
    with pytest.raises(InputError, match=message):
        read("day")
