"""The paper's largest case."""

from benchmarks.measure import PeakMemory, isolated, product_seconds, timed
from benchmarks.problems import PAPER, correlation, figure_3, fit

N_NEURONS, N_FRAMES = 5000, 30000


def measure(max_iter):
    rates, truth = figure_3(N_NEURONS, N_FRAMES)
    fit(rates[:100, :20], **PAPER)
    with PeakMemory() as memory:
        seconds, model = timed(lambda: fit(rates, max_iter=max_iter, **PAPER))
    return {
        "seconds": seconds,
        "iterations": model.metrics["solver"]["iterations"],
        "r": correlation(model.recurrent_weight, truth),
        "GB beyond the data": (memory.peak - memory.before) / 1e9,
    }


def run():
    product = product_seconds(N_FRAMES, N_NEURONS, repeats=2)
    runs = {"one iteration": isolated(measure, 1), "stopping by itself": isolated(measure, 300)}
    return {"product seconds": product} | {
        name: figures | {"products": figures["seconds"] / product} for name, figures in runs.items()
    }
