"""The default call on chaotic networks behind each kind of measurement, and against the level of the noise."""

import warnings

import numpy as np

from benchmarks.measure import timed
from benchmarks.problems import ALPHA, correlation, fit
from cornn_lightning.datamodules import ChaoticDataModule
from tests import literal

GAUSSIAN = {"measurement": "gaussian", "random_units": True}
# The generator's measurement, and what fit is told.
KINDS = {
    "noise 0.1": (GAUSSIAN, {}),
    "noise 0.3": (GAUSSIAN | {"measurement_noise": 0.3}, {}),
    "calcium": (GAUSSIAN | {"measurement": "calcium"}, {"indicator_decay": 10}),
    "counts": ({"measurement": "poisson"}, {}),
}
LEVELS = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5)


def test_bed(seed, **measurement):
    return ChaoticDataModule(200, 6000, input_noise=0.1, seed=seed, **measurement)


def recover(measurement, told, n_networks=7):
    scores, chosen = [], set()
    for seed in range(n_networks):
        data = test_bed(seed, **measurement)
        activity, true = data.activity[0], data.true_gain * data.true_rates[0]
        seconds, model = timed(lambda activity=activity: fit(activity, **told))
        spread = model.simulate(model.smooth(activity[:200])[100], 3000)[500:].std(0) / true.std(0)
        r = correlation(model.recurrent_weight, data.true_weight)
        scores.append([r, float(model.alpha.median()), float(spread.mean()), seconds])
        chosen.add(f"{model.metrics['choices']['measurement']} {model.dynamics}")
    medians = dict(
        zip(("r", "alpha", "spread of a free run", "seconds"), np.median(scores, 0).tolist(), strict=True)
    )
    return medians | {
        "least r": np.min(scores, 0)[0],
        "most seconds": np.max(scores, 0)[3],
        "chosen": sorted(chosen),
    }


def at_level(noise, seed=7):
    """Algorithm 1 is told the units and alpha."""
    data = test_bed(seed, measurement_noise=noise, **GAUSSIAN)
    rates, model = ((data.activity[0] - data.true_offset) / data.true_gain).numpy(), fit(data.activity)
    paper = literal.algorithm_1(*literal.regression(rates, ALPHA), threshold=0.2, n_iter=100, rho_in=0)
    return {
        "defaults": correlation(model.recurrent_weight, data.true_weight),
        "chosen": model.metrics["choices"]["measurement"],
        "Algorithm 1": correlation(paper, data.true_weight),
    }


def run():
    warnings.simplefilter("ignore")
    fit(ChaoticDataModule(10, 300, **GAUSSIAN).activity)  # so that no import is timed
    return {name: recover(*kind) for name, kind in KINDS.items()} | {
        "against noise": {str(noise): at_level(noise) for noise in LEVELS}
    }
