"""The paper's largest case."""

from benchmarks.measure import PeakMemory, product_seconds, timed
from benchmarks.problems import PAPER, correlation, figure_3, fit

N_NEURONS, N_FRAMES = 5000, 30000


def run():
    rates, truth = figure_3(N_NEURONS, N_FRAMES)
    product = product_seconds(N_FRAMES, N_NEURONS, repeats=1)
    fit(rates[:100, :20], **PAPER)
    with PeakMemory() as memory:
        seconds, model = timed(lambda: fit(rates, **PAPER))
    return {
        "product seconds": product,
        "seconds": seconds,
        "products": seconds / product,
        "iterations": model.metrics["solver"]["iterations"],
        "r": correlation(model.recurrent_weight, truth),
        "GB beyond the data": (memory.peak - memory.before) / 1e9,
    }
