"""Where each solver ends (Fig. S2), and whether HAPE ends where Newton's method does."""

import pandas as pd

from cornn_lightning.solvers.baselines.first_order import BATCH_FRAMES

from . import plots
from .chaotic import HAPE, TINY, compete, network
from .experiment import Experiment, seeds

START = "least-squares start"
# Medians of 100 networks, from the result files released with the paper.
PUBLISHED_R = pd.DataFrame.from_dict(
    {
        START: (0.887, 0.965),
        "Algorithm 1": (0.988, 0.975),
        "Newton, weighted": (0.988, 0.975),
        "Newton, logistic": (0.994, 0.949),
        "Adam, logistic": (0.995, 0.939),
        "Adam, L2": (0.982, 0.859),
        "FORCE, currents": (0.887, 0.963),
        "FORCE, rates": (0.915, 0.946),
    },
    orient="index",
    columns=["s2a", "s2b"],
)
ADAM_WEIGHT_DECAY = 1e-8


def measure(condition, seed, solver, n_neurons, n_steps, slow_networks, epochs, adam_steps):
    if solver.startswith(("Adam", "FORCE")) and seed >= slow_networks:
        return None
    changes = {}
    if solver.startswith("Adam"):
        epochs = -(-adam_steps // -(-n_steps // BATCH_FRAMES))
        # We take the paper's decay to act on a loss averaged over neurons too, whose L2 form has no half.
        changes = {"l2": ADAM_WEIGHT_DECAY * n_neurons * (0.5 if solver.endswith("L2") else 1)}
    _, row = compete(solver, condition, network(condition, n_neurons, n_steps, seed), epochs, **changes)
    return {name: row[name] for name in ("r", "start_r", "iterations", "converged")}


def with_start(rows):
    start = rows[rows.solver == rows.solver.iloc[0]]
    return pd.concat([start.assign(solver=START, r=start.start_r), rows])


def summarise(rows):
    table = with_start(rows).groupby(["condition", "solver"], sort=False).r.agg(["median", "min", "max", "count"])
    return table.join(PUBLISHED_R.unstack().rename_axis(["condition", "solver"]).rename("published"))


def draw(figure, rows):
    conditions = with_start(rows).groupby("condition")
    for axis, (condition, runs) in zip(plots.panels(figure, 1, len(conditions)), conditions, strict=True):
        axis.plot(runs.r, runs.solver, ".", alpha=0.5, label="our networks")
        axis.plot(PUBLISHED_R[condition], PUBLISHED_R.index, "r|", ms=14, label="published median")
        axis.set(xlabel=plots.ACCURACY, title=condition.upper())
    axis.legend(fontsize=7)


PUBLISHED = Experiment(
    "Fig. S2: accuracy at the end of the run",
    measure,
    summarise,
    draw,
    default={
        "condition": ["s2a", "s2b"],
        "seed": seeds(15),
        "solver": [*PUBLISHED_R.index[1:], "FORCE, rates, forced", HAPE, "HAPE, adaptive"],
        "n_neurons": 200,
        "n_steps": 3000,
        "slow_networks": 3,
        "epochs": 100,
        "adam_steps": 20_000,
    },
    tiny=TINY | {"condition": ["s2a"], "epochs": 2, "adam_steps": 2},
    paper={"seed": seeds(100), "slow_networks": 100},
)


def measure_optimum(condition, seed, n_neurons, n_steps, epochs):
    data = network(condition, n_neurons, n_steps, seed)
    options = {"outlier_threshold": None, "precision": "64-true", "tol": 1e-7}
    (hape, row), (newton, newtons_row) = (
        compete(solver, condition, data, epochs, **options) for solver in (HAPE, "Newton, weighted")
    )
    return {
        "difference": float(
            (hape.recurrent_weight - newton.recurrent_weight).norm() / newton.recurrent_weight.norm()
        ),
        "r": row["r"],
        "hape_iterations": row["iterations"],
        "newton_iterations": newtons_row["iterations"],
        "converged": row["converged"] and newtons_row["converged"],
        "weights": plots.weight_sample(newton.recurrent_weight, hape.recurrent_weight),
    }


def draw_optimum(figure, rows):
    for axis, row in zip(plots.panels(figure, 1, len(rows)), rows.itertuples(), strict=True):
        plots.weight_scatter(
            axis, row.weights, f"{row.condition.upper()}: relative difference {row.difference:.0e}"
        )
        axis.set(xlabel="Newton's weight", ylabel="HAPE's weight")


OPTIMUM = Experiment(
    "HAPE and Newton on the weighted loss without outlier removal",
    measure_optimum,
    lambda rows: rows.drop(columns="weights").set_index(["condition", "seed"]),
    draw_optimum,
    default={"condition": ["s2a", "s2b"], "seed": [0], "n_neurons": 100, "n_steps": 1500, "epochs": 3000},
    tiny=TINY | {"condition": ["s2b"], "epochs": 3},
    paper={"n_neurons": 200, "n_steps": 3000},
)
