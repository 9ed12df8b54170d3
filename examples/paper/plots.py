"""Pieces of figures."""

import numpy as np
from matplotlib import colormaps

from .chaotic import SOLVERS

ACCURACY = "r, fitted with true weights"
_SOLVER_COLORS = dict(
    zip(SOLVERS, (colormaps["tab20"](index) for index in (0, 18, 1, 2, 3, 4, 5, 8, 9, 10, 6, 7, 12)), strict=True)
)


def panels(figure, n_rows, n_columns, **options):
    """A flat array of axes, in a figure of a size to suit."""
    figure.set_size_inches(max(4.2 * n_columns, 7.5), 3.2 * n_rows + 0.8)
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **options).flatten()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return axes


def medians(axis, rows, x, y, by, **labels):
    """A line of medians for each group, with a bar over the range of the networks."""
    for name, group in rows.groupby(by, sort=False):
        values = group.groupby(x)[y].agg(["median", "min", "max"])
        spread = [values["median"] - values["min"], values["max"] - values["median"]]
        label = "; ".join(f"{key} = {value}" for key, value in zip(by, name, strict=True))
        color = _SOLVER_COLORS.get(name[0])
        axis.errorbar(values.index, values["median"], spread, fmt="o-", ms=3, capsize=2, label=label, color=color)
    axis.set(**{"xlabel": x, "ylabel": y, **labels})
    axis.legend(fontsize=7)


def accuracy_against_time(axis, rows):
    """Each solver's median over networks. A dot marks where its runs ended."""
    for solver, runs in rows.groupby("solver", sort=False):
        times = np.geomspace(max(times[0] for times in runs.times), runs.seconds.max(), 200)
        latest = [
            np.take(run.accuracies, np.searchsorted(run.times[1:], times, "right")) for run in runs.itertuples()
        ]
        curve = np.median(latest, axis=0)
        axis.plot(times, curve, "o-", markevery=[-1], ms=4, label=solver, color=_SOLVER_COLORS[solver])
    axis.set(xscale="log", xlabel="seconds", ylabel=ACCURACY)


def traces(axis, generator, fitted, spacing, **labels):
    """Columns of ``(frames, traces)``, one above the other."""
    for values, style, name in ((generator, "k-", "generator"), (fitted, "C1--", "fitted, running free")):
        values = np.asarray(values)
        axis.plot(values + spacing * np.arange(values.shape[1]), style, lw=1)[0].set_label(name)
    axis.set(xlabel="frame", **labels)


def weight_sample(true, fitted, most=2000):
    """Evenly spaced pairs of a true and a fitted weight."""
    step = true.numel() // most + 1
    return [weights.flatten()[::step].tolist() for weights in (true, fitted)]


def weight_scatter(axis, sample, title):
    axis.scatter(*sample, s=3, alpha=0.5)
    axis.axline((0, 0), slope=1, color="k", lw=0.5)
    axis.set(xlabel="true weight", ylabel="fitted weight", title=title)
