"""Each solver from a random and from the least-squares start (Fig. S6C)."""

from . import plots
from .chaotic import HAPE, TINY, compete, network
from .experiment import Experiment, seeds

EPOCHS = {HAPE: 100, "Algorithm 1": 100, "Newton, logistic": 10, "Adam, logistic": 200, "FORCE, rates": 10}


def measure(seed, init, solver, n_neurons, n_steps, effort):
    data = network("s2b", n_neurons, n_steps, seed)
    # The narrow threshold of Fig. S2 is not this figure's, and would set aside most errors of a random start.
    changes = {"outlier_threshold": 1.0} if solver in (HAPE, "Algorithm 1") else {}
    return compete(solver, "s2b", data, max(round(effort * EPOCHS[solver]), 1), init=init, **changes)[1]


def draw(figure, rows):
    starts = rows.groupby("init")
    axes = plots.panels(figure, 1, len(starts), sharex=True, sharey=True)
    for axis, (init, runs) in zip(axes, starts, strict=True):
        plots.accuracy_against_time(axis, runs)
        axis.set_title(f"init = {init}")
    axes[0].legend(fontsize=7)


EXPERIMENT = Experiment(
    "Fig. S6C: the least-squares start",
    measure,
    lambda rows: rows.pivot_table(["r", "iterations"], "solver", "init", "median", sort=False),
    draw,
    default={
        "seed": [0],
        "init": ["least_squares", "random"],
        "solver": list(EPOCHS),
        "n_neurons": 200,
        "n_steps": 3000,
        "effort": 1,
    },
    tiny=TINY | {"effort": 0},
    paper={"seed": seeds(100), "n_neurons": 500, "n_steps": 10_000, "effort": 10},
)
