"""One known recording, written in many layouts and read back."""

import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readers.samples import assert_activity, cell, save_mat73, says
from scipy.io import savemat

from cornn_lightning import CORNNWarning, InputError, read
from cornn_lightning.cli import build_parser
from cornn_lightning.cli.reading import read_from_arguments

BIN, RATE = 0.05, 30_000


class Session:
    """Spikes of 6 units in 8 trials of 2 s. Times lie on samples, and never on the edge of a bin."""

    def __init__(self, seed, n_trials=8):
        rng = np.random.default_rng(seed)
        self.trains = [
            [
                np.sort(rng.choice(RATE, rng.poisson(12 + 9 * unit), replace=False) * 2 + 1) / RATE
                for unit in range(6)
            ]
            for _ in range(n_trials)
        ]
        rows = [
            (k, u, time) for k, trial in enumerate(self.trains) for u, train in enumerate(trial) for time in train
        ]
        self.rows = pd.DataFrame(rows, columns=["trial", "unit", "time"])
        edges = np.arange(41) * BIN
        self.rates = (
            np.vstack([np.stack([np.histogram(t, edges)[0] for t in trial], 1) for trial in self.trains]) / BIN
        )
        self.pooled = self.rows.assign(time=self.rows.time + 2 * self.rows.trial).sort_values("time")[
            ["unit", "time"]
        ]
        self.by_unit = [own.time.to_numpy() for _, own in self.pooled.groupby("unit")]
        self.amplitudes = rng.uniform(0.02, 0.1, len(self.rows))

    def check(self, recording, n_trials):
        assert_activity(recording, self.rates[: recording.n_frames], BIN)
        assert not self.rates[recording.n_frames :].any() and len(recording.trial_bounds) == n_trials


def csv(table, **options):
    table.to_csv("data.csv", index=False, **options)
    return "data.csv"


def npz(**arrays):
    np.savez("data.npz", **arrays)
    return "data.npz"


def mat(**variables):
    savemat("data.mat", variables)
    return "data.mat"


def mat73(**variables):
    save_mat73("data.mat", variables)
    return "data.mat"


def text(content, name="data.txt"):
    Path(name).write_text(content, encoding="utf-8")
    return name


def as_json(content):
    return text(json.dumps(content, default=np.ndarray.tolist), "data.json")


def hdf5(arrays):
    with h5py.File("data.h5", "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return "data.h5"


def parquet(table):
    table.to_parquet("data.parquet")
    return "data.parquet"


def structs(**fields):
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(values)
    return array


def grid(rows):
    return np.stack([cell(row) for row in rows])


def samples(session):
    return (session.pooled.time * RATE).round().astype(np.int64).to_numpy()


def alf(session):
    Path("alf").mkdir(exist_ok=True)
    np.save("alf/spikes.times.npy", session.pooled.time)
    np.save("alf/spikes.clusters.npy", session.pooled.unit)
    return "alf/spikes.times.npy"


def neurosuite(session):
    Path("rat").mkdir(exist_ok=True)
    for shank in (1, 2):
        own = (session.pooled.unit // 3 == shank - 1).to_numpy()
        np.savetxt(f"rat/day.res.{shank}", np.r_[samples(session)[own], 500], "%d")
        np.savetxt(f"rat/day.clu.{shank}", np.r_[4, session.pooled.unit[own] % 3 + 2, 0], "%d")
    return "rat", {"sampling_rate": RATE}


def with_settings(session):
    aside = pd.DataFrame(
        {"Investigator": ["Recording Name", "Sampling Frequency", "Wells", "Gain"], "": ["a", "12.5 kHz", 6, 10]}
    )
    spikes = pd.DataFrame({"Time (s)": session.pooled.time, "Electrode": "A1_1" + session.pooled.unit.astype(str)})
    table = pd.concat(
        [aside, spikes.reset_index(drop=True).assign(**{"Amplitude(mV)": session.amplitudes})], axis=1
    )
    return text(
        table.to_csv(index=False)
        + "\nWell Information\nWell,A1,A2,A3,B1,B2,B3\nActive,TRUE,TRUE,TRUE,TRUE,TRUE,TRUE\n"
    )


ON_ONE_CLOCK = {
    "channel and unit": lambda s: csv(
        s.pooled.assign(Channel=s.pooled.unit // 2, unit=s.pooled.unit % 2).iloc[:, [2, 0, 1]]
    ),
    "a unit's best channel": lambda s: csv(s.pooled.assign(channel=3 * s.pooled.unit + (s.amplitudes > 0.05))),
    "an owner with any name": lambda s: csv(s.pooled.rename(columns={"unit": "who"}).assign(size=s.amplitudes)),
    "conditions that alternate": lambda s: csv(
        s.pooled.assign(condition=s.pooled.time // 2 % 2, trial=s.pooled.time // 2)
    ),
    "settings beside the spikes": with_settings,
    "waveforms beside the spikes": lambda s: csv(
        s.pooled.assign(**{f"w{at}": s.amplitudes * at for at in range(16)})
    ),
    "two bare columns": lambda s: csv(s.pooled, header=False, sep="\t"),
    "two bare columns, unit by unit": lambda s: csv(
        s.pooled.sort_values(["unit", "time"]).iloc[:, ::-1], header=False
    ),
    "a train on each line": lambda s: text("".join(" ".join(map(str, train)) + "\n" for train in s.by_unit)),
    "named lines": lambda s: text(
        "".join(f"u{u}," + ",".join(map(str, train)) + "\n" for u, train in enumerate(s.by_unit))
    ),
    "pairs with waveforms": lambda s: mat(
        cluster_class=s.pooled.to_numpy(), spikes=np.outer(s.amplitudes, np.ones(32))
    ),
    "samples with their rate": lambda s: npz(
        spike_indexes_seg0=samples(s),
        spike_labels_seg0=s.pooled.unit,
        sampling_frequency=[RATE],
        unit_ids=range(6),
    ),
    "vectors with any names": lambda s: npz(a=s.pooled.time, b=s.pooled.unit),
    "trains end to end": lambda s: npz(
        spike_times=np.concatenate(s.by_unit), spike_times_index=np.cumsum([len(t) for t in s.by_unit])
    ),
    "lists in cells": lambda s: csv(
        pd.DataFrame({"unit": list("abcdef"), "spikes": [t.tolist() for t in s.by_unit]})
    ),
    "ALF": alf,
    "Neurosuite": neurosuite,
    "JSON by name": lambda s: as_json(dict(zip("abcdef", s.by_unit, strict=True))),
    "durations": lambda s: parquet(
        s.pooled.assign(time=pd.to_timedelta(s.pooled.time, "s")).reset_index(drop=True)
    ),
    "an infinite time": lambda s: csv(pd.concat([s.pooled, s.pooled[:1].assign(time=np.inf)])),
    "JSON lists": lambda s: as_json(s.by_unit),
    "JSON records": lambda s: text(s.pooled.to_json(orient="records", lines=True), "data.jsonl"),
    "Parquet": lambda s: parquet(s.pooled.reset_index(drop=True)),
    "Parquet with a list for each unit": lambda s: parquet(
        pd.DataFrame({"unit_id": range(6), "spike_times": s.by_unit})
    ),
}
IN_TRIALS = {
    "no trial column": lambda s: csv(s.rows.drop(columns="trial")),
    "trains that start again": lambda s: mat(
        spike_times=cell([own.time.to_numpy() for _, own in s.rows.groupby("unit")])
    ),
    "a trial column": lambda s: csv(s.rows),
    "repeats within conditions": lambda s: csv(
        s.rows.assign(stimulus=s.rows.trial // 4, rep=s.rows.trial % 4).drop(columns="trial")
    ),
    "sorted by time": lambda s: csv(s.rows.sort_values("time")),
    "milliseconds": lambda s: csv(s.rows.assign(time=1000 * s.rows.time).rename(columns={"time": "t_ms"})),
    "parallel arrays": lambda s: npz(spike_times=s.rows.time, clusters=s.rows.unit, trial=s.rows.trial),
    "a trial vector for each unit": lambda s: mat(
        spike={
            name: cell([own[name].to_numpy() for _, own in s.rows.groupby("unit")]) for name in ("time", "trial")
        }
    ),
    "units within trials": lambda s: mat(trial=structs(spikes=[cell(trial) for trial in s.trains])),
    "trials within units": lambda s: mat73(unit=[{"trials": list(own)} for own in zip(*s.trains, strict=True)]),
    "a list for each trial": lambda s: mat(
        trials=structs(
            **{
                f"{name}s": [own[name].to_numpy() for _, own in s.rows.groupby("trial")]
                for name in ("time", "unit")
            }
        )
    ),
    "pairs for each trial": lambda s: mat(
        data=cell([own[["unit", "time"]].to_numpy() for _, own in s.rows.groupby("trial")])
    ),
    "a grid of cells": lambda s: mat(spikes=grid(s.trains)),
    "a grid of cells, turned": lambda s: mat(spikes=grid(s.trains).T),
    "numbered groups": lambda s: hdf5(
        {f"trial_{k}/unit_{u}": train for k, trial in enumerate(s.trains) for u, train in enumerate(trial)}
    ),
}


@pytest.mark.parametrize("layout", [*ON_ONE_CLOCK, *IN_TRIALS])
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000))
def test_spikes(layout, seed):
    session = Session(seed)
    written = (ON_ONE_CLOCK | IN_TRIALS)[layout](session)
    path, options = written if isinstance(written, tuple) else (written, {})
    session.check(read(path, smooth=0, **options), 8 if layout in IN_TRIALS else 1)


def follow(message, arguments, pick):
    """Read with the flags that the message suggests, as a user would type them."""
    flags = [flag for flag in re.findall(r"\((--[\w-]+ [^()]+)\)", str(message)) if re.search(pick, flag)]
    assert flags, message
    words = [word for flag in flags for word in shlex.split(flag)]
    return read_from_arguments(build_parser().parse_args(["inspect", *arguments, *words]))


@pytest.mark.parametrize(
    ("table", "pick", "n_trials"),
    [
        (lambda s: s.rows.rename(columns={"trial": "foo"}), "--trials foo", 8),
        (
            lambda s: s.pooled.assign(foo=s.pooled.unit // 2, unit=s.pooled.unit % 2).sort_values("foo"),
            "--unit foo unit",
            1,
        ),
        (lambda s: s.rows.set_axis(["a", "b", "time"], axis=1), "--unit b$|--trials a$", 8),
    ],
)
def test_a_column_that_may_hide_trials_or_units_is_refused_with_options_that_work(table, pick, n_trials):
    session = Session(0)
    with pytest.raises(InputError, match="same stretch of time recurs") as refusal:
        read(csv(table(session)))
    session.check(follow(refusal.value, ["data.csv", "--smooth", "0"], pick), n_trials)


def test_a_grid_of_like_units_is_refused_with_a_layout_that_works():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="5 x 4 cells") as refusal:
        read(mat(spikes=grid(np.sort(rng.uniform(0, 2, (5, 4, 30))))))
    recording = follow(refusal.value, ["data.mat"], "trials,neurons")
    assert (recording.n_neurons, len(recording.trial_bounds)) == (4, 5)


def test_trials_end_early_only_where_their_spikes_do_and_a_window_can_be_given():
    rows = Session(0).rows
    csv(rows[(rows.trial != 2) | (rows.time < 1)].assign(time=lambda table: table.time - 0.5))
    assert np.diff(read("data.csv").trial_bounds).ravel().tolist() == [40, 40, 20, 40, 40, 40, 40, 40]
    window = read("data.csv", trial_times=[(0, 0.5)], smooth=0)
    assert_activity(window, Session(0).rates.reshape(8, 40, 6)[:, 10:20].reshape(-1, 6), BIN)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda rows: rows.assign(unit=["Alpha"] + ["alpha", "beta"] * 20 + ["beta"] * (len(rows) - 41)),
            "differ only in case",
        ),
        (lambda rows: rows.assign(unit="u" + rows.unit.astype(str), time=["about 0.1", *rows.time[1:]]), "Line 2"),
        (lambda rows: pd.concat([rows.iloc[:12].assign(time=-1.0), rows]), "12 negative times"),
    ],
)
def test_what_is_odd_in_a_spike_list_gets_a_warning(spoil, words):
    with pytest.warns(CORNNWarning, match=words):
        assert read(csv(spoil(Session(0).pooled))).n_frames <= 320


class Imaging:
    """30 neurons in 6 trials of 12 frames, so that time is never the longer axis of a trial."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.trials = rng.normal(size=(6, 12, 30)).cumsum(1) * rng.uniform(0.2, 5, 30)
        self.flat, self.times, self.names = (
            self.trials.reshape(72, 30),
            np.arange(12) * BIN,
            [f"n{at:02}" for at in range(30)],
        )
        self.wide = pd.DataFrame(self.flat, columns=self.names).assign(
            trial=np.arange(72) // 12, time=np.tile(self.times, 6)
        )
        self.long = self.wide.melt(["trial", "time"], var_name="neuron", value_name="dff")
        self.where = rng.uniform(0, 512, (30, 2))


TRACES_IN_TRIALS = {
    "wide": lambda i: csv(i.wide),
    "wide, with repeats": lambda i: csv(i.wide.rename(columns={"trial": "repeat"})),
    "bare, with trial numbers": lambda i: csv(pd.DataFrame(np.c_[i.wide.trial, i.flat]), header=False),
    "a row for each trial and neuron": lambda i: csv(
        i.long.pivot(index=["trial", "neuron"], columns="time", values="dff").reset_index()
    ),
    "a raster for each neuron": lambda i: mat(neuron=structs(raster=i.trials.transpose(2, 0, 1))),
    "long": lambda i: csv(i.long),
    "long, shuffled": lambda i: csv(i.long.sample(frac=1, random_state=0)),
    "long, with depth and speed": lambda i: csv(
        i.long.assign(depth=np.repeat(i.where[:, 0], 72), speed=i.long.time**2)
    ),
    "long, in Parquet": lambda i: parquet(i.long),
    "long, as parallel arrays": lambda i: npz(
        **{name: np.array(column.tolist()) for name, column in i.long.items()}
    ),
    "JSON of a table": lambda i: text(i.wide.to_json(double_precision=15), "data.json"),
    "JSON of a split table": lambda i: text(i.wide.to_json(orient="split", double_precision=15), "data.json"),
    "an array for each trial": lambda i: npz(
        t=i.times, **{f"arr_{at}": trial for at, trial in enumerate(i.trials)}
    ),
    "structs with times": lambda i: mat(Data=structs(A=i.trials, times=[i.times] * 6)),
    "structs with lengths": lambda i: mat(seq=structs(y=i.trials.transpose(0, 2, 1), T=[12] * 6)),
    "cells with times": lambda i: mat(
        data={"trial": cell(i.trials.transpose(0, 2, 1)), "time": cell([i.times] * 6)}
    ),
    "three axes with times and names": lambda i: mat(
        x=i.trials.transpose(1, 0, 2), t=i.times, names=cell(i.names)
    ),
    "three axes with labels": lambda i: npz(
        x=i.trials.transpose(2, 0, 1), brain_area=["V1", "M2"] * 15, condition=[0, 1] * 3
    ),
}
TRACES = {
    "rows with coordinates": lambda i: csv(
        pd.concat(
            [
                pd.DataFrame({"cell_id": range(30), "x": i.where[:, 0], "y": i.where[:, 1]}),
                pd.DataFrame(i.flat.T).add_prefix("frame_"),
            ],
            axis=1,
        )
    ),
    "rows with a depth after timed frames": lambda i: csv(
        pd.DataFrame(i.flat.T, columns=np.arange(72) / 20)
        .assign(depth=i.where[:, 0])
        .set_axis(i.names)
        .reset_index(names="roi")
    ),
    "columns under their coordinates": lambda i: text(
        pd.DataFrame(np.r_[i.where.T, i.flat], ["x", "y", *(f"t{at}" for at in range(72))], i.names).to_csv()
    ),
    "beside descriptions": lambda i: mat(
        foo=i.flat.T, bar=i.where, baz=np.corrcoef(i.flat.T), groups=cell([np.arange(1, 6), np.arange(3, 12)])
    ),
    "JSON": lambda i: as_json({"traces": i.flat.T, "mouse": "m1", "notes": None}),
    "a pattern": lambda i: (
        hdf5(
            {f"{name}/dff": own for name, own in zip(i.names, i.flat.T, strict=True)}
            | {f"{name}/raw": np.ones(72) for name in i.names}
        ),
        {"key": "n*/dff"},
    ),
    "a pattern of columns": lambda i: (
        csv(pd.DataFrame(i.flat, columns=i.names).assign(speed=i.flat[:, 0])),
        {"key": "n*"},
    ),
}


@pytest.mark.parametrize("layout", [*TRACES, *TRACES_IN_TRIALS])
@settings(max_examples=3)
@given(seed=st.integers(0, 10_000))
def test_traces(layout, seed):
    imaging = Imaging(seed)
    written = (TRACES | TRACES_IN_TRIALS)[layout](imaging)
    path, options = written if isinstance(written, tuple) else (written, {})
    recording = read(path, **options)
    assert_activity(recording, imaging.flat, recording.dt and BIN)
    assert len(recording.trial_bounds) == (6 if layout in TRACES_IN_TRIALS else 1)


@pytest.mark.parametrize(
    ("write", "pick"),
    [
        (lambda i: csv(i.long.assign(raw=i.long.dff + 1)), "--key dff"),
        (lambda i: npz(other=np.tile(i.flat, (2, 1)), traces=i.flat), "--key [a-z]"),
        (lambda i: mat(x=i.trials.T), "--layout"),
        (lambda i: npz(**{f"plane{at}": part for at, part in enumerate(np.hsplit(i.flat, 2))}), r"\*"),
    ],
)
def test_the_first_suggestion_of_a_refusal_gives_the_traces(write, pick):
    imaging = Imaging(0)
    with pytest.raises(InputError) as refusal:
        read(path := write(imaging))
    recording = follow(refusal.value, [path], pick)
    assert_activity(recording, imaging.flat, recording.dt)


def test_descriptions_without_names_are_pointed_out_with_an_option_that_works():
    imaging = Imaging(0)
    with pytest.warns(CORNNWarning) as caught:
        read(csv(pd.DataFrame(np.c_[imaging.where + 200, imaging.flat.T]), header=False))
    assert_activity(follow([str(warning.message) for warning in caught], ["data.csv"], "--trials"), imaging.flat)


def test_every_array_is_used_or_listed_as_left_out():
    imaging, kept = Imaging(0), np.arange(30) % 3 > 0
    beside = {"is_valid": kept, "fs": 20, "area": imaging.where[:, 0], "lick_times": [0.31, 0.33, 2.0], "age": 3}
    recording = read(npz(dff=imaging.flat, **beside), inputs="lick_times")
    assert_activity(recording, imaging.flat[:, kept], BIN)
    assert recording.regions is None and says(recording, "Left out: area (30), age (one value).")
    assert {frame: count for frame, count in enumerate(recording.inputs[:, 0]) if count} == {6: 2, 40: 1}


@given(seed=st.integers(0, 10_000), n_neurons=st.integers(2, 5), has_names=st.booleans())
def test_a_few_neurons_are_never_taken_for_a_list_of_spikes(seed, n_neurons, has_names):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.uniform(0.02, 3, n_neurons), (200, n_neurons))
    table = pd.DataFrame(counts).add_prefix("c")
    table.insert(0, "time", (np.arange(200) + rng.uniform(-0.1, 0.1, 200)) * BIN)
    state = {"state": rng.choice(["run", "rest"], 200)} if has_names else {}
    assert_activity(read(csv(table.assign(**state), header=has_names)), counts, BIN)


def test_amplitudes_never_become_a_neuron():
    session = Session(0)
    with pytest.warns(CORNNWarning, match="one's spikes"):
        recording = read(csv(session.pooled[["time"]].assign(amplitude=session.amplitudes)), dt=BIN, smooth=0)
    assert_activity(recording, session.rates.sum(1, keepdims=True), BIN)


def test_invalid_json_is_named_with_its_place():
    with pytest.raises(InputError, match=r"not valid JSON.*line 2"):
        read(text('{"a": [1, 2],\n "b": }', "data.json"))


def test_json_behind_a_comment_is_called_invalid():
    with pytest.raises(InputError, match=r"not valid JSON.*line 1"):
        read(text('// exported\n{"a": [1, 2]}', "data.json"))


def test_json_with_numbers_as_text_and_words_for_gaps():
    traces = Imaging(0).flat.T.copy()
    traces[1, 5] = np.nan
    cells = [[str(value).replace("nan", "n/a") for value in row] for row in traces]
    recording = read(as_json({"fs": str(1 / BIN), "traces": cells}))
    np.testing.assert_allclose(recording.activity, traces.T, atol=1e-6)
    assert recording.dt == pytest.approx(BIN)


def test_a_table_without_line_breaks_is_refused():
    with pytest.raises(InputError, match="line breaks were lost"):
        read(text("\t".join(["a", "b", "c", *map(str, Session(0).by_unit[0])])))
