"""How much the result depends on l2 (Fig. S4)."""

from . import plots
from .chaotic import HAPE, TINY, compete, network
from .experiment import Experiment, seeds

# FORCE's ridge only damps each epoch's corrections, so its useful range is another.
RANGES = {"FORCE": (1e-3, 1e2), "HAPE": (1e-8, 1e-2)}


def measure(seed, init, solver, l2, n_neurons, n_steps, force_epochs):
    kind = solver.partition(",")[0]
    if not RANGES[kind][0] <= l2 <= RANGES[kind][1]:
        return None
    data, epochs = network("s2a", n_neurons, n_steps, seed), force_epochs if kind == "FORCE" else 100
    _, row = compete(solver, "s2a", data, epochs, l2=l2, init=init)
    return {"r": row["r"], "start_r": row["start_r"]}


def draw(figure, rows):
    starts = rows.groupby("init")
    for axis, (init, runs) in zip(plots.panels(figure, 1, len(starts), sharey=True), starts, strict=True):
        start = runs[runs.solver != HAPE].start_r.median()
        axis.axhline(start, color="gray", ls=":", label="FORCE's start")
        labels = {"xlabel": "l2, per frame", "ylabel": plots.ACCURACY, "title": f"init = {init}"}
        plots.medians(axis, runs, "l2", "r", ["solver"], xscale="log", **labels)


EXPERIMENT = Experiment(
    "Fig. S4: sensitivity to regularisation",
    measure,
    lambda rows: rows.pivot_table("r", "l2", ["init", "solver"], "median"),
    draw,
    default={
        "seed": [0],
        "init": ["least_squares", "random"],
        "solver": [HAPE, "FORCE, rates", "FORCE, currents"],
        "l2": [10.0**power for power in range(-8, 2)],
        "n_neurons": 200,
        "n_steps": 3000,
        "force_epochs": 10,
    },
    tiny=TINY | {"init": ["least_squares"], "l2": [1e-5, 1.0], "force_epochs": 1},
    paper={"seed": seeds(10), "force_epochs": 100},
)
