import argparse
import inspect
import json

import numpy as np
import pytest
from readers.samples import ACTIVITY, frame

from cornn_lightning import read
from cornn_lightning.cli.reading import add_inspect_parser, add_read_arguments


@pytest.fixture
def run(capsys):
    def printed(line):
        parser = argparse.ArgumentParser()
        add_inspect_parser(parser.add_subparsers())
        arguments = parser.parse_args(["inspect", *line.split()])
        arguments.run(arguments)
        return capsys.readouterr().out

    return printed


def test_json_reflects_the_flags(run):
    np.savez("data.npz", a=ACTIVITY, b=ACTIVITY[:, :2], tone=ACTIVITY[:, 0])
    flags = "--key a b --regions V1 M2 --frame-rate 20 --inputs tone --trial-times 0:1.5 3:4 --json"
    facts = json.loads(run(f"data.npz {flags}"))
    assert [facts[name] for name in ("n_neurons", "n_frames", "dt", "n_inputs")] == [8, 50, 0.05, 1]
    assert facts["trial_bounds"] == [[0, 30], [30, 50]]
    assert facts["regions"] == ["V1"] * 6 + ["M2"] * 2


def test_text_names_silent_neurons_and_assumptions(run):
    frame(None).assign(c1=0, c4=np.nan).to_csv("data.csv")
    lines = [" ".join(line.split()) for line in run("data.csv --trials 0:50,50:120").splitlines()]
    assert {"frames 120", "dt unknown", "trials 2 of 50 to 70 frames", "silent c1, c4", "missing 120"} <= set(
        lines
    )
    assert any("--dt" in line for line in lines)


def test_every_option_of_read_has_a_flag():
    parser = argparse.ArgumentParser()
    add_read_arguments(parser)
    flags = set(vars(parser.parse_args(["data.csv"]))) - {"file"}
    assert flags == set(inspect.signature(read).parameters) - {"source", "stream"}


def test_trials_are_chosen_by_index_and_what_goes_with_them_is_counted(run):
    np.savez("data.npz", dff=ACTIVITY, speed=ACTIVITY[:, :2], light=(ACTIVITY[:, 0] > 0) * 1.0)
    flags = "--key dff --dt 0.05 --trial-times .5:1 1:2 3:4.5e0 --select 0 2 --behaviour speed --stimulation light"
    facts = json.loads(run(f"data.npz {flags} --json"))
    assert facts["trial_bounds"] == [[0, 10], [10, 40]]
    assert (facts["n_behaviour"], facts["n_stimulated"]) == (2, ACTIVITY.shape[1])
