"""The experiment's trials, from the flags to the picture and the fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cornn_lightning as cornn
from cornn_lightning.callbacks import Pictures
from cornn_lightning.cli import main, results
from cornn_lightning.report import plot_recording

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
FILES = "cells.npy --dt 0.1 --trial-times trials.csv"
TRIALS = "--align cue --window -0.5 1.5 --conditions side --select success"


@pytest.fixture
def activity():
    activity = np.random.default_rng(0).normal(size=(360, 4))
    starts = 3.0 * np.arange(12)
    # The first window begins before the recording does.
    table = {"start": starts, "stop": starts + 3, "cue": np.r_[0.2, starts[1:] + 1], "side": ["$L", "R"] * 6}
    pd.DataFrame(table).assign(success=starts != 33).to_csv("trials.csv", index=False)
    activity[15::30] += 5
    np.save("cells.npy", activity)
    return activity


def test_inspect_lists_what_could_be_used(activity, capsys):
    assert main(f"inspect {FILES}".split()) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "events cue (for --align or --inputs)" in lines
    assert "columns side, success (for --conditions or --select)" in lines
    assert main(f"inspect {FILES} {TRIALS} --json".split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["n_frames"], facts["conditions"][:3], facts["events"]) == (220, ["$L", "R", "$L"], ["cue"])


def test_the_picture_has_each_conditions_average(activity):
    options = {"dt": 0.1, "trial_times": "trials.csv", "align": "cue", "window": (-0.5, 1.5), "conditions": "side"}
    population = plot_recording(cornn.read(activity, **options), []).subfigs[1].axes[0]
    times, mean = population.lines[1].get_data()
    np.testing.assert_allclose(times, np.arange(-0.45, 1.5, 0.1))
    np.testing.assert_allclose(mean, activity.reshape(12, 30, 4)[1::2, 5:25].mean(axis=(0, 2)))


def test_conditions_reach_the_fit(activity, monkeypatch):
    monkeypatch.setattr(Pictures, "on_train_end", lambda *_: None)
    monkeypatch.setattr(results, "write_report", lambda model, path, **_: path.write_text("report"))
    settled = "--measurement filtered --dynamics rate --validation 0 --no-screen --quiet"
    assert main(f"fit {FILES} {TRIALS} --out out {settled}".split()) == 0
    data = json.loads(Path("out/metrics.json").read_text())["data"]
    assert data["conditions"] == {"$L": 6, "R": 5} and data["read_options"]["window"] == [-0.5, 1.5]
    assert cornn.load("out/model.ckpt").conditions == ["$L", "R"]
