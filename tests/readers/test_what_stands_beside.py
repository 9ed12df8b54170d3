"""Labels, parts, lengths, rates and descriptions that stand beside the activity, in its file or in another."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from readers.samples import (
    ACTIVITY,
    DT,
    NAMES,
    SPIKE_TIMES,
    SPIKE_UNITS,
    TIMES,
    TRAINS,
    assert_activity,
    assert_counts,
    frame,
    read_npz,
    read_text,
    save_plane,
    says,
)
from scipy.io import savemat

from cornn_lightning import CORNNWarning, InputError, read

SAMPLES = (SPIKE_TIMES * 1e5).round().astype(int)
WORDS = np.array(["good", "noise", "mua", "good"], "S")


def read_hdf5(arrays, **options):
    with h5py.File("data.h5", "w") as file:
        for path, values in arrays.items():
            group, _, attribute = path.partition("@")
            (file.require_group(group).attrs if attribute else file)[attribute or path] = values
    return read("data.h5", **options)


def save_alf(folder, chosen=slice(None), part=""):
    Path(folder).mkdir(parents=True, exist_ok=True)
    np.save(f"{folder}/spikes.times{part}.npy", SPIKE_TIMES[chosen])
    np.save(f"{folder}/spikes.clusters{part}.npy", SPIKE_UNITS[chosen])


def test_alfs_parts_revisions_and_metrics():
    save_alf("alf/probe00", SPIKE_UNITS < 2)
    pd.DataFrame({"label": [0.0] * 4}).to_parquet("alf/probe00/clusters.metrics.pqt")
    save_alf("alf/probe00/#2023-01-01#", SPIKE_UNITS < 3)
    for part, chosen in enumerate([SPIKE_TIMES < 8, SPIKE_TIMES >= 8]):
        save_alf(latest := "alf/probe00/#2024-05-06#", chosen, f".part{part}")
    assert_counts(recording := read("alf", smooth=0))
    assert says(recording, "#2024-05-06#")
    with pytest.raises(InputError, match="selects by label"):
        read("alf", cells="good")  # the labels are those of the older sorting
    pd.DataFrame({"cluster_id": [3, 2, 1, 0], "label": [1, 1, 2 / 3, 0]}).to_parquet(
        f"{latest}/clusters.metrics.pqt"
    )
    assert read("alf", cells="good").neuron_ids == [2, 3]
    assert read("alf").n_neurons == 4
    assert read("alf/probe00/spikes.times.npy").n_neurons == 2


def test_bombcell_stands_between_a_person_and_the_sorter():
    np.save("spike_times.npy", SAMPLES)
    np.save("spike_clusters.npy", SPIKE_UNITS)
    tables = {"KSLabel": ["good"] * 4, "bc_unitType": ["NOISE", "NOISE", "NON-SOMA", "GOOD"], "snr": [1.5] * 4}
    for name, column in (tables | {"group": ["unsorted", "good", "", "unsorted"]}).items():
        pd.DataFrame({name: column}).to_csv(f"cluster_{name}.tsv", sep="\t", index_label="cluster_id")
    with pytest.warns(CORNNWarning, match="disagree on rejecting 1 cells"):
        assert read(".", sampling_rate=1e5).neuron_ids == [1, 2, 3]
    assert read(".", sampling_rate=1e5, cells="good").neuron_ids == [1, 3]


def test_labels_in_a_group_of_their_own():
    spikes = {"spikes/sample_index": SAMPLES, "spikes/unit_index": SPIKE_UNITS, "/@sampling_frequency": 1e5}
    recording = read_hdf5(spikes | {"unit_ids": [40, 30, 20, 10], "properties/quality": WORDS}, smooth=0)
    assert recording.neuron_ids == [40, 20, 10]
    assert_counts(recording, [TRAINS[0], *TRAINS[2:]])
    traces = {"a/dff": ACTIVITY[:, :4], "a/roi_id": [5, 6, 7, 8]}
    assert read_hdf5(traces | {"curation/label": WORDS}).neuron_ids == [5, 7, 8]
    assert read_hdf5(traces | {"table/roi_id": [8, 7, 6, 5], "table/label": WORDS}).neuron_ids == [5, 6, 8]
    for foreign in ({"b/dff": ACTIVITY[:, :4], "b/cells/quality": WORDS}, {"trials/valid": [1, 0, 0, 1]}):
        assert read_hdf5(traces | foreign, key="a/dff").n_neurons == 4
    with pytest.raises(InputError, match=r"none is known among.*grade \(4\).*--exclude"):
        read_hdf5(traces | {"grade": [1, 2, 3, 1]}, cells="good")


def test_kwiks_shanks_and_groups():
    arrays = {"recordings/0@sample_rate": 1e5, "channel_groups/1/clusters/main/1@cluster_group": 0}
    for shank in (0, 1):
        own, group = shank == SPIKE_UNITS // 2, f"channel_groups/{shank}/spikes"
        arrays |= {f"{group}/time_samples": SAMPLES[own], f"{group}/clusters/main": SPIKE_UNITS[own] % 2}
    assert_counts(recording := read_hdf5(arrays, smooth=0), TRAINS[:3])
    assert recording.neuron_ids == ["0.0", "0.1", "1.0"]
    assert_counts(
        read("data.h5", key=f"{group}/time_samples", unit=f"{group}/clusters/main", smooth=0), TRAINS[2:]
    )


@pytest.mark.parametrize("starts_again", [True, False])
def test_kwiks_recordings_are_never_laid_over_each_other(starts_again):
    is_late, group = SPIKE_TIMES >= 18, "channel_groups/0/spikes"
    arrays = {"time_samples": SAMPLES - starts_again * is_late * 1_800_000, "recording": is_late.astype(int)}
    arrays = {f"{group}/{name}": own for name, own in (arrays | {"clusters/main": SPIKE_UNITS}).items()}
    recording = read_hdf5(arrays | {"recordings/0@sample_rate": 1e5}, smooth=0)
    assert_counts(recording)
    assert len(recording.trial_bounds) == 1 + starts_again


@pytest.mark.parametrize(("is_cell", "kept"), [([1] * 6, [0, 1, 4, 5]), ([1, 1, 0, 0, 1, 1], [0, 1, 4, 5])])
def test_merged_rois_after_others_were_drawn(is_cell, kept):
    save_plane("plane0", is_cell=is_cell)
    stat = [{"imerge": [0, 1] * (roi == 5), "inmerge": [0, 0, 3, 3, 0, -1][roi]} for roi in range(6)]
    np.save("plane0/stat.npy", stat)
    assert read("plane0").neuron_ids == kept


def test_a_vector_of_lengths_cuts_padding_or_splits_trials():
    lengths = np.array([30, 12, 0, 25])
    is_real = (np.arange(30) < lengths[:, None]).ravel()
    arrays = {"x": (ACTIVITY * is_real[:, None]).reshape(4, 30, 6), "lengths": lengths}
    assert_activity(recording := read_npz(arrays, inputs=TIMES), ACTIVITY[is_real])
    assert recording.trial_bounds == [(0, 30), (30, 42), (42, 67)]
    np.testing.assert_array_equal(recording.inputs[:, 0], TIMES[is_real])
    assert read_npz(arrays, trials="none").n_frames == 120
    assert read_npz({"x": ACTIVITY, "trial_lengths": [50, 70]}).trial_bounds == [(0, 50), (50, 120)]
    assert says(read_npz({"x": ACTIVITY, "lengths": [50, 60]}), "Left out: lengths")


def structs(**fields):
    return np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])


RNG, TRIALS = np.random.default_rng(0), list(ACTIVITY.reshape(5, 24, 6))
BESIDE = {
    "footprints": {
        "out": {"traces": ACTIVITY, "A": RNG.random((20, 25, 6)), "summary_image": RNG.random((20, 25))}
    },
    "cursor times": {"dat": structs(spikes=TRIALS, when=[RNG.random(30 + at).cumsum() for at in range(5)])},
    "a colour for each trial": {"D": structs(data=TRIALS, tint=list(RNG.random((5, 3))))},
    "a row for each trial": {"D": structs(data=TRIALS), "tint": RNG.random((5, 3))},
    "a value for each frame": {"D": structs(data=TRIALS, force=list(RNG.random((5, 24))))},
    "a shape for each cell": {"cells": structs(trace=list(ACTIVITY.T), form=list(RNG.random((6, 9, 9))))},
    "a place for each cell": {"cells": structs(trace=list(ACTIVITY.T), rim=list(RNG.random((6, 40, 2))))},
}


@pytest.mark.parametrize("name", BESIDE)
def test_what_describes_trials_or_cells_is_no_rival(name):
    savemat("data.mat", BESIDE[name])
    assert_activity(read("data.mat"))


def test_true_rivals_in_a_struct_are_still_refused():
    savemat("data.mat", {"cells": structs(dff=list(ACTIVITY.T), F=list(ACTIVITY.T + 1))})
    with pytest.raises(InputError, match="Several arrays"):
        read("data.mat")


@pytest.mark.parametrize(
    "comment",
    [
        "# Sampling rate: 20 Hz",
        "% mouse 3, fps=20, gain 2",
        "Frame rate (Hz),20,,,,",
        "# acquisition_rate = 0.02 kHz",
        "# dt = 50 ms",
        "# frame_period_ms: 50",
        "# mouse 3\n# recorded at 20 Hz",
    ],
)
def test_a_rate_in_a_comment(comment):
    assert_activity(read_text(f"{comment}\n{frame(None).to_csv(index=False)}"), dt=DT)


def test_only_a_sampling_rate_is_taken_from_comments():
    table = frame(None).set_axis([f"rate {at}" for at in range(6)], axis=1)
    assert_activity(read_text(f"# firing rate: 5 Hz, tone 20 Hz\n{table.to_csv(index=False)}"))
    spikes = pd.DataFrame({"unit": SPIKE_UNITS, "sample": SAMPLES}).to_csv(index=False)
    assert_counts(read_text(f"# sampling rate: 100 kHz\n{spikes}", smooth=0))


def test_names_that_differ_only_in_form():
    names = np.array(["caf\u00e9", "cafe\u0301", "beta", "\uff42eta."])[SPIKE_UNITS]
    with pytest.warns(CORNNWarning, match=r"'beta', '\\uff42eta\.' differ only"):
        recording = read_text(pd.DataFrame({"unit": names, "time_s": SPIKE_TIMES}).to_csv(index=False), smooth=0)
    assert_counts(recording, [TRAINS[2], np.concatenate(TRAINS[:2]), TRAINS[3]])


def test_key_picks_a_workbooks_sheet_and_columns():
    frame().assign(ratio=ACTIVITY[:, 0]).to_excel("book.xlsx", index=False)
    assert_activity(read("book.xlsx", key="c*"), dt=DT)
    with pd.ExcelWriter("book.xlsx", mode="a") as book:
        (frame() * 2).to_excel(book, sheet_name="twice", index=False)
    assert_activity(read("book.xlsx", key=["twice", "c1", "c2"]), 2 * ACTIVITY[:, 1:3], 2 * DT)


@pytest.mark.parametrize(("other", "own"), [("x_{}", "y_{}"), ("{} SEM", "{} mean"), ("sd_{}", "{}")])
def test_a_counter_or_a_spread_beside_each_neuron(other, own):
    table = {}
    for name, trace in zip(NAMES, ACTIVITY.T, strict=True):
        table |= {other.format(name): np.arange(120) if "x" in other else np.abs(trace), own.format(name): trace}
    assert_activity(read(pd.DataFrame(table)))


@pytest.mark.parametrize("options", [{}, {"unit": "channel", "trials": "orientation"}])
def test_a_row_for_each_channel_and_condition(options):
    table = pd.DataFrame(ACTIVITY.reshape(2, 60, 6).transpose(2, 0, 1).reshape(12, 60))
    table.insert(0, "orientation", [0, 90] * 6)
    table.insert(1, "channel", np.repeat(range(6), 2))
    assert_activity(recording := read_text(table.to_csv(index=False), **options))
    assert recording.trial_bounds == [(0, 60), (60, 120)]
