import json
import math
import sys
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread

sys.path.append(str(Path(__file__).resolve().parents[2]))

from examples.paper import speed, teacher_forcing
from examples.paper.__main__ import EXPERIMENTS, main
from examples.paper.chaotic import HAPE
from examples.paper.experiment import cases


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_command_writes_its_figure_and_numbers(name):
    main([name, "--size", "tiny"])
    rows = json.loads(Path(f"results/{name}-tiny.json").read_text())["rows"]
    assert rows and all(-1 <= row["r"] <= 1 for row in rows)
    assert len(pd.read_csv(f"results/{name}-tiny.csv"))
    assert imread(f"results/{name}-tiny.png").std() > 0
    assert cases(EXPERIMENTS[name].grid("paper"))[0].keys() == EXPERIMENTS[name].default.keys()


def test_a_resumed_experiment_measures_only_what_is_new(monkeypatch):
    measured = []

    def measure(seed, **_):
        measured.append(seed)
        return {"r": 0.5, "start_r": 0.0}

    monkeypatch.setattr(teacher_forcing.FROM_RANDOM, "measure", measure)
    for seeds in ("[0]", "[0,1]"):
        main(["teacher-forcing", "--size", "tiny", "--resume", "--set", f"seed={seeds}"])
    assert measured == [0] * 4 + [1] * 4


@pytest.mark.parametrize(("change", "message"), [("size=3", "has no size 'size'"), ("seed=0..3", "is not JSON")])
def test_a_bad_size_is_explained(change, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["accuracy", "--set", change])
    assert message in capsys.readouterr().err


def test_time_to_accuracy_is_the_first_crossing_or_never():
    curves = {HAPE: [0.5, 0.899, 0.9], "slow": [0.5, 0.6, 0.95], "stuck": [0.5, 0.8, 0.89]}
    rows = [
        {"seed": 0, "solver": solver, "times": [1, 2, 8], "seconds": 8, "accuracies": curve, "r": curve[-1]}
        for solver, curve in curves.items()
    ]
    assert speed.summarise(pd.DataFrame(rows)).times_hapes.tolist() == [1, 4, math.inf]
