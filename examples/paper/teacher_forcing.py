"""BPTT with more or less teacher forcing, from a random start (Fig. S1) and from least squares (Fig. S6A, B)."""

from . import plots
from .chaotic import TINY, compete, network
from .experiment import Experiment, seeds


def measure(condition, seed, loss, teacher_forcing, init, n_neurons, n_steps, epochs):
    data = network(condition, n_neurons, n_steps, seed, alpha=0.9, n_inputs=1, constant_input=True)
    options = {"loss": loss, "teacher_forcing": teacher_forcing, "init": init, "tol": 0}
    _, row = compete("BPTT, logistic", condition, data, epochs, **options)
    return {"r": row["r"], "start_r": row["start_r"]}


def summarise(rows):
    table = rows.pivot_table("r", ["condition", "loss"], "teacher_forcing", "median")
    return table.assign(start=rows.groupby(["condition", "loss"]).start_r.median())


def draw(figure, rows):
    conditions = rows.groupby("condition")
    for axis, (name, runs) in zip(plots.panels(figure, 1, len(conditions), sharey=True), conditions, strict=True):
        axis.axhline(runs.start_r.median(), color="gray", ls=":", label="start")
        labels = {"xlabel": "probability of teacher forcing", "title": f"noise of {name.upper()}"}
        plots.medians(axis, runs, "teacher_forcing", "r", ["loss"], ylabel=plots.ACCURACY, **labels)


def experiment(title, init):
    default = {
        "condition": ["s2a", "s2b"],
        "seed": seeds(3),
        "loss": ["logistic", "l2"],
        "teacher_forcing": [0, 0.5, 1],
        "init": init,
        "n_neurons": 100,
        "n_steps": 100,
        "epochs": 500,
    }
    tiny = TINY | {"condition": ["s2a"], "teacher_forcing": [0, 1], "epochs": 2}
    paper = {"seed": seeds(10), "teacher_forcing": [0, 0.25, 0.5, 0.75, 1], "epochs": 3000}
    return Experiment(title, measure, summarise, draw, default, tiny, paper)


FROM_RANDOM = experiment("Fig. S1: BPTT and teacher forcing", "random")
FROM_LEAST_SQUARES = experiment("Fig. S6A, B: BPTT from the least-squares start", "least_squares")
