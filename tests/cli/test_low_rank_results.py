"""The command's files and the report's pictures at low rank."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import populations
import pytest
import torch
from scipy.io import loadmat

import cornn_lightning as cornn
from cornn_lightning.callbacks import Pictures
from cornn_lightning.cli import build_parser, main, results
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.report import plot_eigenvalues, plot_weights


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(Pictures, "on_train_end", lambda *_: None)
    np.save("counts.npy", populations.Population("cycle", 12, 600).counts)
    return lambda *flags: main(["fit", "counts.npy", "--out", "out", "--max-iter", "4", *flags])


def test_every_file_says_that_the_weights_are_not_the_wiring(run, capsys):
    assert run("--rank", "2") == 0
    saved, table = loadmat("out/weights.mat"), pd.read_csv("out/connections.csv")
    metrics, page = json.loads(Path("out/metrics.json").read_text()), Path("out/report.html").read_text("utf-8")
    texts = capsys.readouterr().out, page, saved["note"][0], table.note[0], metrics["weights"]["caution"]
    assert all("not its wiring" in (line := " ".join(text.split())) and "--rank full" in line for text in texts)
    assert "not the wiring" in Path("out/figures/cornn-weights.svg").read_text("utf-8")
    assert table[["p", "q"]].isna().all(axis=None) and 'id="connections"' not in page
    assert f"{metrics['held_out']['co_smoothing']['smoothing']:.3f} bits per spike" in page
    np.testing.assert_allclose(saved["loadings"] @ saved["readout"].T, saved["recurrent_weight"], atol=1e-5)


def test_a_large_network_is_written_in_factors_alone(run, monkeypatch):
    for limit in (
        "cli.results._MOST_TABULATED",
        "cli.results._MOST_MULTIPLIED_OUT",
        "report.findings.MOST_NEURONS",
    ):
        monkeypatch.setattr(f"cornn_lightning.{limit}", 10)
    with monkeypatch.context() as patch:
        patch.setattr(LowRankNetwork, "recurrent_weight", property(lambda _: pytest.fail("It was formed.")))
        assert run("--rank", "2", "--quiet", "--validation", "0") == 0
    saved, model = loadmat("out/weights.mat"), cornn.load("out/model.ckpt")
    assert "recurrent_weight" not in saved and not Path("out/connections.csv").exists()
    # The step that the manual gives.
    activity = saved["center"] + 0.3 * saved["scale"]
    r = (activity - saved["center"]) / saved["scale"]
    z = saved["loadings"] @ (saved["readout"].T @ r) + saved["bias"]
    after = saved["center"] + saved["scale"] * np.tanh((1 - saved["alpha"]) * np.arctanh(r) + saved["alpha"] * z)
    np.testing.assert_allclose(model(torch.tensor(activity.T)).detach(), after.T, atol=1e-4)


def test_a_count_beside_a_flag_of_the_full_rank_is_a_constraint(run, monkeypatch, capsys):
    monkeypatch.setattr(results, "write_report", lambda model, path, **_: path.write_text("report"))
    assert run("--rank", "1", "--measurement", "filtered", "--dynamics", "rate", "--validation", "0") == 0
    settings = json.loads(Path("out/metrics.json").read_text())["settings"]
    assert settings["rank"] == "full" and settings["constraints"][0].startswith("Rank(")
    assert "a constraint on the full model's weights" in capsys.readouterr().out


@pytest.mark.parametrize("rank", ["auto", "full", 3])
def test_the_flag_takes_what_fit_does(rank):
    assert build_parser().parse_args(["fit", "x", "--out", "out", "--rank", str(rank)]).rank == rank


def test_pictures_of_many_neurons_come_from_the_factors():
    model, rng = cornn.CORNN(30_000, rank=2), np.random.default_rng(0)
    loadings = np.linalg.qr(rng.standard_normal((30_000, 2)))[0]
    readout = loadings @ np.array([[1.0, 0.5], [-0.5, 1.0]])
    model.network.loadings.data, model.network.readout.data = (
        torch.tensor(x).float() for x in (loadings, readout)
    )
    drawn = plot_weights(model).axes[0].images[0].get_array()
    np.testing.assert_allclose(drawn, loadings[::75] @ readout[::75].T, atol=1e-8)
    points = plot_eigenvalues(model).axes[0].lines[-1].get_xydata()
    np.testing.assert_allclose(sorted(points.tolist()), [[1, -0.5], [1, 0.5]], atol=1e-4)
