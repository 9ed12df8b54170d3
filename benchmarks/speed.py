"""The default call, from an array in memory to weights and a verdict, beside the literal Algorithm 1."""

import warnings
from functools import partial

from benchmarks.measure import isolated, product_seconds, timed
from benchmarks.problems import ALPHA, PAPER, correlation, figure_3, fit
from cornn_lightning.datamodules import ChaoticDataModule
from tests import literal


def simulated(n_neurons, n_steps, **options):
    data = ChaoticDataModule(n_neurons, n_steps, **options)
    return data.activity[0].numpy(), data.true_weight


PROBLEMS = {
    "Fig. 3's noise, 1000 x 6000": partial(figure_3, 1000, 6000),
    "Fig. 3's noise, 2000 x 12000": partial(figure_3, 2000, 12000),
    "Gaussian noise of Fig. S2B, 1000 x 6000": partial(
        simulated, 1000, 6000, input_noise=0.1, conversion_noise=1e-5
    ),
    "Gaussian noise of Fig. S2A, 1000 x 6000": partial(simulated, 1000, 6000),
    "measurement noise 0.1, 500 x 15000": partial(simulated, 500, 15000, input_noise=0.1, measurement="gaussian"),
}


def repeats(name):
    """Short runs are the most disturbed by the machine, so each side gets the best of three."""
    return 3 if "1000 x" in name else 1


def baseline(name):
    rates, truth = PROBLEMS[name]()
    seconds, weight = timed(lambda: literal.algorithm_1(*literal.regression(rates, ALPHA)), repeats(name))
    return {"seconds": seconds, "r": correlation(weight, truth)}


def measure(name):
    warnings.simplefilter("ignore")
    paper, (rates, truth) = isolated(baseline, name), PROBLEMS[name]()
    fit(rates[:300, :20])  # imports and first calls are not part of a fit
    product = product_seconds(*rates.shape)

    def figures(**options):
        seconds, model = timed(partial(fit, rates, **options), repeats(name))
        return {
            "seconds": seconds,
            "products": seconds / product,
            "times sooner": paper["seconds"] / seconds,
            "iterations": model.metrics["solver"]["iterations"],
            "r": correlation(model.recurrent_weight, truth),
        }

    found = {"product seconds": product, "Algorithm 1": paper, "defaults": figures()}
    if "Fig. 3" in name:
        found["the paper's estimator"] = figures(**PAPER)
        found["its start alone"] = figures(max_iter=0, **PAPER)
    return found


def run():
    return {name: measure(name) for name in PROBLEMS}
