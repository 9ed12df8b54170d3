"""``fit`` at full rank on real recordings, beside the simple baselines."""

import warnings
from functools import partial

from benchmarks import problems
from benchmarks.measure import timed
from tests import forecast_score as scoring

fit = partial(problems.fit, rank="full")


def measure(name):
    training, held_out = scoring.split(scoring.load(name))
    seconds, model = timed(lambda: fit(training))
    gappy = fit(scoring.with_gaps(training))
    return {
        "persistence": scoring.score(lambda block: block, training, held_out),
        "uncoupled": scoring.score(scoring.uncoupled(training), training, held_out),
        "model": scoring.score(model.forecast, training, held_out),
        "model, 5% missing": scoring.score(
            gappy.forecast, training, held_out, scoring.with_gaps(held_out, seed=1)
        ),
        "coupling gain that fit reports": model.metrics["held_out"]["coupling_gain"],
        "chosen": f"{model.metrics['choices']['measurement']}",
        "correlations of a noise-driven run": scoring.correlations_matched(model, training, held_out),
        "seconds": seconds,
    } | ({"published score": scoring.published_score(fit, scoring.load(name))} if "worm" in name else {})


def run():
    if not scoring.RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    warnings.simplefilter("ignore")
    return {name: measure(name) for name in scoring.NAMES}
