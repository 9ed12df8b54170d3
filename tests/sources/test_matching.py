"""Which neurons and which units the sessions get, when they are joined and when a fitted model meets them."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from readers.samples import save_plane
from scipy import sparse
from scipy.signal import lfilter

import cornn_lightning as cornn
from cornn_lightning import CORNNWarning, InputError, Recording, read
from cornn_lightning.cli import main
from cornn_lightning.sources import as_trials
from cornn_lightning.sources.sessions import cautions, join

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
IDS = list("abcdefgh")


def traces(seed, n_frames=400):
    return lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=(n_frames, 8)), axis=0)


def counts(seed, mean, n_frames=400):
    return np.random.default_rng(seed).poisson(mean, (n_frames, 8)).astype(float)


def fitted(activity):
    options = {"measurement": "exact", "dynamics": "rate", "rank": "full", "alpha": 0.3, "l2": 0.01}
    return cornn.fit(activity, **options, validation=0, max_iter=1, verbose=False)


def as_seen(model, recording):
    return np.asarray(model.trials_of(recording).recording.activity)


def save_days():
    for day in (0, 1):
        save_plane(f"day{day}", traces(day), is_cell=np.arange(8) % 3 != day)
    return ["day0", "day1"]


def save_tables():
    for day in (0, 1):
        pd.DataFrame(traces(day)).add_prefix("C00").to_csv(f"day{day}.csv", index=False)
    return ["day0.csv", "day1.csv"]


@pytest.mark.parametrize("save", [save_days, save_tables, lambda: [Recording(traces(0)), Recording(traces(1))]])
def test_a_programs_numbering_matches_sessions_only_if_told_to(save):
    with pytest.raises(InputError, match=r"session 0.*own numbering.*unit=NAME.*tracked=True"):
        as_trials(sources := save())
    with pytest.raises(InputError, match="own numbering"):
        join([read(read(source), dt=0.05) for source in sources])
    assert join([read(source, tracked=True) for source in sources]).n_neurons == 8


def test_the_command_and_a_fitted_model_refuse_a_numbering_too(capsys):
    first, second = save_days()
    assert main(["fit", first, second, "--out", "out"]) and "--tracked" in capsys.readouterr().err
    model = fitted(first)
    for use in (model.trials_of, lambda day: model.partial_fit(day, new_session=True)):
        with pytest.raises(InputError, match="own numbering"):
            use(second)
    assert model.trials_of(read(first, exclude=1)).n_neurons == model.n_neurons


def test_ids_come_from_a_column_or_a_file_and_minus_one_is_no_id():
    across_days = [41, 17, 8, -1, 5, -1, 6, 7]
    with h5py.File("day.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["cells/id"], file["cells/global_id"], file["dff/data"] = range(8), across_days, traces(0)
        file.create_dataset("dff/starting_time", data=0.0).attrs["rate"] = 20.0
        file.create_dataset("dff/rois", data=range(8)).attrs["table"] = file["cells"].ref
    first = read("day.nwb", unit="global_id")
    assert first.neuron_ids == [41, 17, 8, "unnamed#3", 5, "unnamed#5", 6, 7]
    pd.DataFrame({"ucid": across_days[::-1]}).to_csv("ids.csv", index=False)
    second = read(save_days()[1], unit="ids.csv:ucid")
    assert second.neuron_ids == [7, "unnamed#2", 5, 8, 17]
    assert join([first, second]).n_neurons == 9
    with pytest.raises(InputError, match=r"'globl_id'.*holds.*global_id"):
        read("day.nwb", unit="globl_id")
    assert Recording(traces(0)[:, :2], neuron_ids=[3, -1]).neuron_ids == [3, "unnamed#1"]


def in_an_npz(ids):
    np.savez("day.npz", dff=traces(0), ucid=ids)
    return "day.npz", "ucid"


def in_a_suite2p_folder(ids):
    save_plane("day", traces(0))
    np.save("day/ucid.npy", ids)
    return "day", "ucid"


def in_phys_table(ids):
    np.save("spike_times.npy", np.arange(800) * 50)
    np.save("spike_clusters.npy", np.arange(800) % 8)
    Path("params.py").write_text("sample_rate = 1000")
    pd.DataFrame({"ucid": ids})[::-1].to_csv("cluster_ucid.tsv", sep="\t", index_label="cluster_id")
    return ".", "ucid"


def in_rows(ids):
    return pd.DataFrame(traces(0).T).add_prefix("frame_").assign(ucid=ids).reset_index(names="roi"), "ucid"


def beside_a_table(ids):
    np.save("ucid.npy", ids)
    return pd.DataFrame(traces(0)).add_prefix("C").assign(time=np.arange(400) / 10), "ucid.npy"


@pytest.mark.parametrize("save", [in_an_npz, in_a_suite2p_folder, in_phys_table, in_rows, beside_a_table])
def test_ids_that_the_user_names_match_sessions(save):
    source, unit = save(ids := [11, 12, 15, 17, 20, 21, 30, 44])
    recording = read(source, unit=unit)
    assert recording.neuron_ids == ids
    assert join([recording, Recording(traces(1), recording.dt, ids)]).n_neurons == 8


@given(factor=st.integers(1, 4), mean=st.sampled_from([0.05, 1, 12]), in_hertz=st.tuples(*[st.booleans()] * 2))
def test_counts_in_other_bins_and_units_are_as_if_summed_by_hand(factor, mean, in_hertz):
    coarse, fine = counts(0, mean), counts(1, mean / factor, 400 * factor)
    first = Recording(coarse * (10 if in_hertz[0] else 1), 0.1, IDS)
    second = Recording(fine * (10 * factor if in_hertz[1] else 1), 0.1 / factor, IDS)
    expected = np.r_[coarse, fine.reshape(400, factor, 8).sum(1)] * (10 if in_hertz[factor == 1] else 1)
    np.testing.assert_allclose(join([first, second]).activity, expected, rtol=1e-4)


def test_smoothed_spikes_in_other_bins_are_refused_with_advice_that_works():
    rng = np.random.default_rng(0)
    days = [pd.DataFrame({"time_s": rng.uniform(0, 9, 900), "unit": rng.choice(IDS, 900)}) for _ in range(2)]
    with pytest.raises(InputError, match=r"smooth=0, bin_size=0.1\)"):
        join([read(days[0], bin_size=0.1), read(days[1])])
    assert join([read(day, smooth=0, bin_size=0.1) for day in days]).activity.sum() == pytest.approx(18_000)


def test_a_model_of_counts_takes_spikes_per_second():
    model, later = fitted(Recording(counts(0, 2), 0.1, IDS)), counts(1, 2)
    with pytest.warns(CORNNWarning, match="One spike is 10 in this recording and 1 in the model"):
        model.partial_fit(Recording(10 * later, 0.1, IDS), new_session=True)
    np.testing.assert_allclose(as_seen(model, Recording(10 * later[100:200], 0.1, IDS)), later[100:200])
    with pytest.raises(InputError, match="already been fitted to this session"):
        model.partial_fit(Recording(10 * later, 0.1, IDS), new_session=True)


@pytest.mark.parametrize("filling", [0, -1.5])
def test_a_constant_cell_is_absent(filling):
    def days(value):
        return [Recording(traces(0), 0.1, IDS), Recording(np.where(np.arange(8) < 3, value, traces(1)), 0.1, IDS)]

    joined = join(days(filling))
    np.testing.assert_array_equal(joined.activity, join(days(np.nan)).activity)
    assert "session 1, the neurons a, b, c never change" in cautions(joined)[0]
    assert "5 are in all, 0 in some, and 3 in one alone" in joined.notes[0]


@pytest.mark.parametrize("activity", [traces(0), counts(0, 0.05, 800)], ids=["traces", "sparse counts"])
def test_frames_that_are_given_twice_are_refused(activity):
    day, other = Recording(activity, 0.1, IDS), Recording(activity[::-1], 0.1, IDS)
    for again in (day, Recording(activity[150:, ::-1].astype(np.float32), 0.1, IDS[::-1])):
        with pytest.raises(InputError, match="same frames are in session 0 and in session 2"):
            join([again, other, day])


def test_any_part_of_a_session_gets_its_units():
    gains = np.random.default_rng(0).uniform(0.5, 2, (3, 8))
    values = [traces(day, 600) * gains[day] + day for day in range(3)]
    values[1][:, 2], ids = 0, ["", *IDS[1:]]
    fitted([Recording(day[:400], 0.1, ids) for day in values]).save("model.ckpt")
    model = cornn.load("model.ckpt")
    for number, day in enumerate(values):
        whole = as_seen(model, Recording(day, 0.1, ids))
        assert np.isnan(whole[:, 2]).all() == (number == 1)
        for part in (slice(1, 400), slice(200, 240), slice(450, 600)):
            with warnings.catch_warnings(action="error"):
                np.testing.assert_array_equal(as_seen(model, Recording(day[part], 0.1, ids)), whole[part])
        some = as_seen(model, Recording(day[100:300, :3:-1], 0.1, ids[:3:-1]))
        np.testing.assert_array_equal(some[:, 4:8], whole[100:300, 4:8])


@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.coo_array, lambda x: torch.tensor(x).to_sparse()])
def test_a_sparse_raster_is_taken_as_its_dense_form(convert):
    raster = counts(0, 0.2) > 0
    assert cornn.check(convert(raster)) == cornn.check(raster)
    np.testing.assert_array_equal(read(convert(raster)).activity, raster)
    np.testing.assert_array_equal(as_trials([convert(raster[:50]), convert(raster[50:])])[1].read(), raster[50:])


def test_sessions_whose_channels_are_other_labels_are_refused():
    def day(seed, labels):
        table = pd.DataFrame({"start": [0, 20], "stop": [20, 40], "odour": labels})
        return read(Recording(traces(seed), 0.1, IDS), trial_times=table, inputs="odour")

    labels = [["mint", "pine"], ["pine", "rose"]]
    with pytest.raises(InputError, match=r"odour=mint, odour=pine.*odour=pine, odour=rose"):
        join([day(seed, own) for seed, own in enumerate(labels)])
    joined = join([day(seed, pd.Categorical(own, ["mint", "pine", "rose"])) for seed, own in enumerate(labels)])
    np.testing.assert_array_equal(joined.inputs[::200], np.eye(3)[[0, 1, 1, 2]])


@pytest.mark.parametrize("role", ["inputs", "behaviour"])
def test_columns_may_be_spelt_anew_in_another_session_but_not_moved(role):
    def day(seed, names):
        table = pd.DataFrame(traces(9)[:, :2], columns=names)
        return read(read(Recording(traces(seed), 0.1, IDS), **{role: table}), bin_size=0.2)

    assert getattr(join([day(0, ["tone", "puff"]), day(1, ["Tone", "air"])]), role).shape == (400, 2)
    with pytest.raises(InputError, match="stand for tone, puff, and another's for puff, tone"):
        join([day(0, ["tone", "puff"]), day(1, ["puff", "tone"])])


@pytest.mark.parametrize("width", [4, 8])
def test_another_days_numbering_is_not_matched_in_silence(width):
    def day(seed, width):
        return read(pd.DataFrame(traces(seed)[:, :width]).add_prefix("C00"))

    model = fitted(day(0, 6))
    with pytest.warns(CORNNWarning, match="by a program's own numbering"):
        assert as_seen(model, day(1, width)).shape == (400, 6)


def test_a_model_without_ids_says_where_it_overrides_ids_or_cannot_match():
    model = fitted(traces(0))
    with pytest.warns(CORNNWarning, match="matched by column"):
        np.testing.assert_allclose(as_seen(model, Recording(traces(1), neuron_ids=range(1, 9))), traces(1))
    with pytest.raises(InputError, match="has 8 neurons, but a session has 5"):
        as_seen(model, [Recording(traces(1)), Recording(traces(2)[:, :5])])
