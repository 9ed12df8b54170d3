"""The timed response with hidden neurons (Fig. 5), wrong time constants (S10) and correlated noise (S11)."""

from . import plots
from .experiment import Experiment, seeds
from .scaling import with_exponent
from .timed_response import DEFAULT, PAPER, TINY, reproduce, timed_response

R2 = "R² under the strong distractor"
MODELS = ["rate", "rate, L2 loss", "current"]


def measure(model, alpha_error=0.0, **generator):
    return reproduce(timed_response(**generator), model, alpha_error)[1]


def draw_r2(axis, rows, x, by, **labels):
    plots.medians(axis, rows, x, "strong", by, ylabel=R2, **labels)
    axis.set_ylim(max(axis.get_ylim()[0], -3), 1.02)


def draw_subsampling(figure, rows):
    inputs, activity, time = plots.panels(figure, 1, 3)
    by, labels = ["model", "n_trials"], {"xscale": "log", "xlabel": "share of neurons observed"}
    plots.medians(inputs, rows, "observed", "input_r", by, ylabel="r of the input weights", **labels)
    draw_r2(activity, rows, "observed", by, **labels)
    plots.medians(time, rows, "observed", "seconds", by, yscale="log", **labels)


def draw_time_constants(figure, rows):
    (axis,) = plots.panels(figure, 1, 1)
    draw_r2(axis, rows, "alpha_error", ["model"], xlabel="standard deviation of the error in alpha")


def draw_noise(figure, rows):
    models = rows.groupby("model", sort=False)
    for axis, (model, runs) in zip(plots.panels(figure, 1, len(models), sharey=True), models, strict=True):
        draw_r2(axis, runs, "input_noise", ["input_noise_kind", "n_trials"], xscale="log", title=f"{model} model")


SUBSAMPLING = Experiment(
    "Fig. 5: subsampled neurons",
    measure,
    lambda rows: with_exponent(rows, "observed", ["model", "n_trials"], ["input_r", "r", "strong"]),
    draw_subsampling,
    default={"seed": seeds(3), "n_trials": [3, 30], "observed": [0.02, 0.1, 0.3, 1.0]}
    | {"model": ["rate", "current"], **DEFAULT},
    tiny=TINY | {"observed": [0.5, 1.0], "model": ["rate"]},
    paper=PAPER | {"n_trials": [10, 30, 100]},
)
TIME_CONSTANTS = Experiment(
    "Fig. S10: wrong time constants",
    measure,
    lambda rows: rows.pivot_table("strong", "alpha_error", "model", "median"),
    draw_time_constants,
    default={"seed": seeds(3), "model": ["rate", "current"], "alpha_error": [0, 0.01, 0.02, 0.03], "observed": 0.1}
    | {"n_trials": 100, **DEFAULT},
    tiny=TINY | {"alpha_error": [0, 0.03], "model": ["rate"]},
    paper=PAPER,
)
CORRELATED_NOISE = Experiment(
    "Fig. S11: correlated noise",
    measure,
    lambda rows: rows.pivot_table("strong", ["model", "input_noise_kind", "n_trials"], "input_noise", "median"),
    draw_noise,
    default={
        "seed": seeds(3),
        "input_noise_kind": ["gaussian", "correlated"],
        "input_noise": [0.01, 0.1],
        "n_trials": [2, 10],
        "model": MODELS,
        "observed": 1.0,
        **DEFAULT,
    },
    tiny=TINY | {"input_noise": [0.1], "model": ["rate"]},
    paper=PAPER | {"input_noise": [0.01, 0.03, 0.1, 0.3], "n_trials": [10, 30, 100]},
)
