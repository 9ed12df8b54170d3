"""The default call, and ``reproduce=True``, on other groups' data."""

import warnings

import numpy as np

from benchmarks.measure import timed
from benchmarks.problems import fit
from tests import forecast_score, ground_truth


def known_wiring(name):
    trials, truth = ground_truth.load(name)
    model = fit(trials)
    return {
        "AUC": ground_truth.auc(model.recurrent_weight, truth),
        "lag-1 ridge": ground_truth.auc(ground_truth.lag_1_ridge(trials), truth),
        "chosen": f"{model.metrics['choices']['measurement']}, stride {model.stride}",
    }


def anatomy(worm):
    activity, truth = (
        forecast_score.load(f"worm {worm}"),
        np.load(ground_truth.FOLDER / f"worm_{worm}_wiring.npz")["truth"],
    )
    return {
        "AUC": ground_truth.auc(fit(activity).recurrent_weight, truth),
        "correlation": ground_truth.auc(np.corrcoef(activity.T), truth),
    }


def reproduced(activity, regions=None, true_currents=()):
    seconds, model = timed(lambda: fit(activity, reproduce=True))
    found = {
        "variance": ground_truth.share_of_variance(model.reproduce(activity), activity),
        "held out": model.metrics["reproduction"]["held_out_variance_reproduced"],
        "seconds": seconds,
    }
    for name in true_currents:
        current = model.region_currents(activity, regions)[name, name]
        found[f"current within {name}"] = ground_truth.course_correlation(current, true_currents[name])
    return found


def run():
    if not ground_truth.FOLDER.is_dir():
        return {"skipped": "the data are not in ../shared/ground-truth"}
    warnings.simplefilter("ignore")
    return {
        **{name: known_wiring(name) for name in ground_truth.NETWORKS},
        **{f"worm {worm}": anatomy(worm) for worm in (1, 2)},
        "three_regions": reproduced(*ground_truth.three_regions()),
        "motor_cortex": reproduced(ground_truth.motor_cortex()),
    }
