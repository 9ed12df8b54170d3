"""Time to accuracy, from an array in memory to weights, beside the literal Algorithm 1."""

import time
from functools import partial

import lightning as L
import numpy as np
import torch

from benchmarks.measure import isolated, product_seconds, timed
from benchmarks.problems import ALPHA, PAPER, correlation, figure_3, fit
from tests import literal

SIZES = ((1000, 6000), (2000, 12000))


class Laps(L.Callback):
    """The time of each iteration: a pass over the data, and the step."""

    def __init__(self):
        self.marks = []

    def on_train_epoch_start(self, trainer, module):
        self.marks.append(time.perf_counter())

    on_train_end = on_train_epoch_start


def baseline(size, library):
    rates, truth = figure_3(*size)

    def solve():
        x, d = literal.regression(rates, ALPHA)
        if library == "numpy":
            return literal.algorithm_1(x, d)
        return literal.algorithm_1(torch.from_numpy(x).float(), torch.from_numpy(d).float(), xp=torch)

    seconds, weight = timed(solve)
    return {"seconds": seconds, "r": correlation(weight, truth)}


def measure(size):
    baselines = {library: isolated(baseline, size, library) for library in ("numpy", "torch")}
    rates, truth = figure_3(*size)
    fit(rates[:100, :20], **PAPER)  # imports and first calls are not part of a fit
    product = product_seconds(size[1], size[0])

    def figures(repeats, **options):
        laps = Laps()
        seconds, model = timed(partial(fit, rates, callbacks=[laps], **options), repeats)
        found = {
            "seconds": seconds,
            "products": seconds / product,
            "iterations": model.metrics["solver"]["iterations"],
            "r": correlation(model.recurrent_weight, truth),
        }
        found |= {f"times sooner than {name}": other["seconds"] / seconds for name, other in baselines.items()}
        if found["iterations"] > 2:
            found["products an iteration"] = float(np.median(np.diff(laps.marks))) / product
        return found

    for iterations in range(30):
        matching = figures(3, max_iter=iterations, **PAPER)
        if matching["r"] >= baselines["numpy"]["r"]:
            break
    return {
        "product seconds": product,
        **baselines,
        "to the baseline's r": matching,
        "one iteration": figures(3, max_iter=1, **PAPER),
        "stopping by itself": figures(3, **PAPER),
        "adaptive loss": figures(1, **PAPER | {"loss": "adaptive", "l2": "auto"}),
        "every choice automatic": figures(1),
    }


def run():
    return {f"{n_neurons} x {n_frames}": measure((n_neurons, n_frames)) for n_neurons, n_frames in SIZES}
