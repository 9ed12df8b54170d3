"""Accuracy against time (Figs. 3, S2 and S3)."""

import math

from . import plots
from .chaotic import HAPE, SOLVERS, TINY, compete, network
from .experiment import Experiment, seeds

MARGIN = 0.002
"""A solver has reached HAPE's accuracy once its r is within this of HAPE's final r, on the same network."""


def measure(seed, solver, condition, n_neurons, n_steps, budget, adam_budget, adam_lr, force_l2):
    kind = SOLVERS[solver].get("solver", "hape")
    changes = {"adam": {"lr": adam_lr}, "force": {"l2": force_l2}}.get(kind, {})
    budget = adam_budget if solver == "Adam, logistic" else budget
    data = network(condition, n_neurons, n_steps, seed)
    return compete(solver, condition, data, 100 if kind == "hape" else 10**6, budget=budget, **changes)[1]


def time_to(run, goal):
    return next((time for time, r in zip(run.times, run.accuracies, strict=True) if r >= goal), math.inf)


def summarise(rows):
    goals = rows[rows.solver == HAPE].set_index("seed").r - MARGIN
    rows = rows.assign(to_goal=[time_to(run, goals[run.seed]) for run in rows.itertuples()])
    hapes = rows[rows.solver == HAPE].set_index("seed").to_goal
    rows = rows.assign(ratio=rows.to_goal / rows.seed.map(hapes), best_r=rows.accuracies.map(max))
    return rows.groupby("solver", sort=False).agg(
        final_r=("r", "median"),
        best_r=("best_r", "median"),
        seconds_run=("seconds", "median"),
        seconds_to_hapes_r=("to_goal", "median"),
        times_hapes=("ratio", "median"),
        networks_reached=("to_goal", lambda times: (times < math.inf).sum()),
    )


def draw(figure, rows):
    (axis,) = plots.panels(figure, 1, 1)
    plots.accuracy_against_time(axis, rows)
    figure.legend(loc="outside right center", fontsize=8)


def race(figure, condition, default, paper):
    sizes = {
        "seed": seeds(3),
        "solver": [name for name in SOLVERS if "forced" not in name],
        "condition": condition,
        "n_neurons": 200,
        "n_steps": 3000,
    }
    # Adam's rate is the quicker of 0.01 and 0.03 for the logistic loss, on a network that is not among these.
    sizes |= {"budget": 3, "adam_budget": 3, "adam_lr": 0.03, "force_l2": 200 / 3000}
    tiny = TINY | {"budget": 0, "adam_budget": 0}
    return Experiment(
        f"Fig. {figure}: accuracy against time", measure, summarise, draw, sizes | default, tiny, paper
    )


_SMALL_NETWORKS = {"seed": seeds(100), "budget": 300, "adam_budget": 300}
RACES = {
    "s2a": race("S2A", "s2a", {"budget": 8, "adam_budget": 30}, _SMALL_NETWORKS),
    "s2b": race("S2B", "s2b", {}, _SMALL_NETWORKS),
    "s3": race("S3", "s3", {"n_steps": 1500}, _SMALL_NETWORKS),
    "fig3": race(
        "3",
        "fig3",
        {
            "seed": [0],
            "solver": [
                HAPE,
                "Algorithm 1",
                "HAPE, adaptive",
                "Newton, weighted",
                "Adam, logistic",
                "Adam, L2",
                "FORCE, rates",
            ],
            "n_neurons": 1000,
            "n_steps": 6000,
            "budget": 30,
            "adam_budget": 60,
            "adam_lr": 0.01,
            "force_l2": 0.1,
        },
        {"seed": seeds(7), "n_neurons": 5000, "n_steps": 30_000, "budget": 86_400, "adam_budget": 86_400},
    ),
}
