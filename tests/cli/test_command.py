import errno
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import loadmat, savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cornn_lightning as cornn
from cornn_lightning.callbacks import Pictures
from cornn_lightning.cli import demo, main, results
from cornn_lightning.cli.folder import output_folder
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.solvers import linearization

RESULTS = {"model.ckpt", "metrics.json", "report.html", "weights.mat", "connections.csv"}
SETTLED = ["--dynamics", "rate", "--validation", "0", "--quiet"]
QUICK = ["--measurement", "filtered", *SETTLED]


@pytest.fixture
def table():
    activity = 100 + 30 * ChaoticDataModule(6, 300, input_noise=0.5).activity[0].numpy()
    pd.DataFrame(activity, columns=[f"cell {name}" for name in "abcdeé"]).to_csv("cells.csv", index=False)
    return "cells.csv"


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr(Pictures, "on_train_end", lambda *_: None)
    monkeypatch.setattr(results, "write_report", lambda model, path, **_: path.write_text("report"))


def status_of(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)


def test_help_and_version_do_not_import_torch():
    run = python("-X", "importtime", "-m", "cornn_lightning.cli", "--help")
    assert all(command in run.stdout for command in ("demo", "inspect", "fit"))
    assert "torch" not in run.stderr and "numpy" not in run.stderr
    assert python("-m", "cornn_lightning.cli", "--version").stdout == f"cornn {cornn.__version__}\n"


@pytest.mark.parametrize(
    ("flags", "n_neurons", "n_steps", "found"),
    [(["--wiring"], 70, 3000, "gaussian; found 1 artefact"), (["--clean"], 60, 1500, "exact")],
)
def test_the_demo_recovers_its_network(request, monkeypatch, capsys, flags, n_neurons, n_steps, found):
    if "--clean" in flags:  # the noisy demo's report has the same pictures, and more
        request.getfixturevalue("unrendered")
    monkeypatch.setattr(demo, "_NEURONS", n_neurons)
    monkeypatch.setattr(demo, "_STEPS", n_steps)
    assert status_of("demo", *flags) == 0
    printed = capsys.readouterr().out
    assert f"Measurement: {found}" in printed
    weights = loadmat("cornn-demo/weights.mat")["recurrent_weight"]
    correlation = np.corrcoef(weights.ravel(), ChaoticDataModule(n_neurons).true_weight.ravel())[0, 1]
    assert correlation > 0.8 and f"true weights: {correlation:.3f}" in printed
    assert 'id="recovery"' in Path("cornn-demo/report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("unrendered")
def test_the_demo_finds_its_ring(monkeypatch, capsys):
    monkeypatch.setattr(demo, "_CELLS", 30)
    monkeypatch.setattr(demo, "_BINS", 4000)
    assert status_of("demo") == 0
    assert "Those of the fitted network: ring." in capsys.readouterr().out
    scores = json.loads(Path("cornn-demo/metrics.json").read_text())["held_out"]["co_smoothing"]
    assert scores["model"] > scores["smoothing"] > 0


def test_the_worm_needs_no_flag(recordings, capsys):
    np.savez("worm.npz", np.load(recordings / "worm" / "raw_full_data_worm_1.npz")["arr_0"][:, :25])
    assert status_of("fit", "worm.npz", "--out", "worm") == 0
    assert {name for name in contents("worm") if "tfevents" not in name} == RESULTS
    metrics = json.loads(Path("worm/metrics.json").read_text())
    assert metrics == cornn.load("worm/model.ckpt").metrics
    assert metrics["held_out"]["r2"]["model"] > metrics["held_out"]["r2"]["persistence"]
    assert {"cornn-null.svg", "cornn-free_run.svg"} < set(contents("worm/figures"))
    assert len(pd.read_csv("worm/connections.csv")) == metrics["connections"]["tested"] == 25 * 24
    tags = EventAccumulator("worm").Reload().Tags()
    assert "solver/change" in tags["scalars"]
    assert set(tags["images"]) == {"weights/fitted", "time_constants", "traces", "trajectories", "flow"}
    printed = capsys.readouterr().out
    assert printed.count("Does it forecast? YES") == 1 and "Would the weights repeat? NOT TESTED" in printed
    whole, *parts = map(float, re.findall(r"([\d.]+) s", printed.splitlines()[-1]))
    assert (
        parts[1] == round(metrics["seconds"], 1)
        and whole == pytest.approx(sum(parts), abs=0.21)
        and all(parts[1:])
    )
    assert "q < 0.05" not in printed and "have q below" not in Path("worm/report.html").read_text(encoding="utf-8")


def test_flags_reach_the_fit_and_matlab_can_step_the_model(table, no_drawing, capsys):
    signs, mask = np.array([1, -1, 1, -1, 0, 1]), np.triu(np.ones((6, 6)))
    np.savetxt("signs.csv", signs, fmt="%d")
    savemat("known.mat", {"mask": mask, "other": 1})
    flags = "--alpha 0.2 --l2 1e-3 --loss huber --horizon 3 --seed 4 --max-iter 2 --l1 1e-5 --frame-rate 20"
    files = ["--signs", "signs.csv", "--mask", "known.mat:mask"]
    assert status_of("fit", table, "--out", "a/b", *SETTLED, *flags.split(), *files) == 0
    printed = capsys.readouterr()
    assert not printed.out and all(line.startswith("cornn: warning: ") for line in printed.err.splitlines())
    assert "had not converged" in printed.err

    model, saved = cornn.load("a/b/model.ckpt"), loadmat("a/b/weights.mat", squeeze_me=True)
    given = {"alpha": 0.2, "l2": 1e-3, "loss": "huber", "horizon": 3, "seed": 4, "max_iter": 2, "validation": 0}
    assert given.items() <= model.metrics["settings"].items()
    weight, alpha = saved["recurrent_weight"], saved["alpha"]
    assert weight.any() and (weight * signs >= 0).all() and not weight[mask == 0].any()
    assert saved["dt"] == 0.05 and saved["neuron_ids"][-1] == "cell é"
    rates = np.linspace(-0.5, 0.5, 6)
    later = (1 - alpha) * rates + alpha * np.tanh(weight @ rates + saved["bias"])
    now, later = (saved["center"] + saved["scale"] * state for state in (rates, later))
    np.testing.assert_allclose(model.simulate(now, 1)[1], later, rtol=1e-5)


@pytest.mark.parametrize("refits", [False, True])
def test_the_rates_are_fitted_once_and_the_halves_only_on_request(table, no_drawing, monkeypatch, refits):
    monkeypatch.setattr(linearization, "settled", None)
    flags = ["--measurement", "gaussian", "--connections", 7, *["--refit-halves"] * refits]
    assert status_of("fit", table, "--out", "out", *SETTLED, *flags) == 0
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["weights"]["refitted"] == refits == ("reliability" in metrics)
    assert metrics.get("reliability") == metrics["weights"]["halves"]
    assert len(pd.read_csv("out/connections.csv")) == 7 and metrics["connections"]["tested"] == 30


def test_only_overwrite_replaces_results_and_only_our_own(table, no_drawing, capsys):
    assert status_of("fit", table, "--out", "out", *QUICK) == 0
    theirs = {"notes.txt": b"mine", "events.out.tfevents.1.elsewhere": b"mine"}
    for name, content in theirs.items():
        Path("out", name).write_bytes(content)
    before = contents("out")
    assert status_of("fit", "not-even-read.csv", "--out", "out") == 2
    assert "--overwrite" in capsys.readouterr().err and contents("out") == before

    Path("out/.cornn-unfinished-killed").mkdir()
    assert status_of("fit", table, "--out", "out", "--overwrite", "--rank", 1, *QUICK) == 0
    after = contents("out")
    assert theirs.items() <= after.items() and len(after) == len(before)
    assert torch.linalg.matrix_rank(torch.tensor(loadmat("out/weights.mat")["recurrent_weight"]), rtol=1e-2) == 1


@pytest.mark.parametrize("flags", [[], ["--with-recording"]])
def test_the_model_keeps_the_recording_only_on_request(table, no_drawing, monkeypatch, flags):
    asked = []
    monkeypatch.setattr(cornn.CORNN, "save", lambda model, path, with_recording: asked.append(with_recording))
    assert status_of("fit", table, "--out", "out", *QUICK, *flags) == 0 and asked == [bool(flags)]


@pytest.fixture
def interruptible():
    """A script's background job inherits an ignored SIGINT, which the command rightly leaves so."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def fill_the_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(
    ("place", "failure", "status", "message"),
    [
        ((results, "write_report"), fill_the_disk, 1, "No space left"),
        ((results, "savemat"), fill_the_disk, 1, "{out}/weights.mat: No space left"),
        ((Pictures, "on_train_epoch_end"), lambda *_: signal.raise_signal(signal.SIGINT), 130, "interrupted"),
        ((Pictures, "on_train_epoch_end"), lambda *_: signal.raise_signal(signal.SIGTERM), 130, "interrupted"),
    ],
)
def test_a_failed_run_leaves_things_as_they_were(
    table, no_drawing, interruptible, monkeypatch, capsys, place, failure, status, message
):
    with output_folder("old", overwrite=False) as staging:
        (staging / "model.ckpt").write_bytes(b"earlier")
    monkeypatch.setattr(*place, failure)
    for out in ("old", "new/nested"):
        assert status_of("fit", table, "--out", out, "--overwrite", *QUICK) == status
        assert message.format(out=out) in capsys.readouterr().err.splitlines()[-1]
    assert contents("old") == {"model.ckpt": b"earlier"} and not Path("new").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "COMMAND"),
        ("fit cells.csv", "--out"),
        ("fit missing.csv --out out", "missing.csv"),
        ("fit cells.csv --out cells.csv", "is a file"),
        ("fit cells.csv --out cells.csv/out", "Cannot write in"),
        ("fit weights.mat --out . --overwrite", "an input of this fit"),
        ("fit cells.csv --out . --overwrite --mask weights.mat:W", "an input of this fit"),
        ("fit cells.csv --out out --alpha 2", "--alpha: must be"),
        ("fit cells.csv --out out --l2 nan", "--l2: must be"),
        ("fit cells.csv --out out --validation 1", "--validation: must be"),
        ("fit cells.csv --out out --rank 1.5", "--rank: must be"),
        ("fit cells.csv --out out --loss cubic", "loss must be one of"),
        ("fit cells.csv --out out --no-normalize", "neuron"),
        ("fit cells.csv --out out --signs cells.csv", "--signs cells.csv: "),
        ("fit cells.csv --out out --mask missing.npy", "missing.npy"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(table, capsys, words, message):
    assert status_of(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("cornn: error: ") and message in line
    assert os.listdir() == [table]
