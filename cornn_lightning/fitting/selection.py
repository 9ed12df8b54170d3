"""The rule that picks among the candidates."""

import warnings

from cornn_lightning.errors import ConvergenceWarning
from cornn_lightning.evaluation.rivals import Uncoupled
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.candidate import Choice
from cornn_lightning.fitting.candidates import all_candidates
from cornn_lightning.fitting.job import Job

_HEAD_START = 0.01
_DECISIVE = 0.5


def choose(job: Job, scorer: Scorer) -> Choice:
    """The candidate that forecasts the held-out trials best.

    One that recovers a network's true weights is worth more than a slightly better extrapolation of smooth
    traces. It gets a head start of 0.01 in R², and wins outright if it halves the uncoupled baseline's error.
    """
    candidates = [candidate for kind in all_candidates() if (candidate := kind(job, scorer)).variants()]
    variants = [variant for candidate in candidates for variant in candidate.variants()]
    if len(variants) == 1 and scorer.held_out is scorer.training:
        return Choice(variants[0])

    horizon, results = scorer.supported_horizon(job.horizon), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the final fit needs to converge
        for candidate in candidates:
            choice = candidate.try_out()
            assert choice.model is not None
            error = scorer.unexplained(choice.model, horizon)
            if candidate.recovers_network:
                if error < _DECISIVE * scorer.unexplained(Uncoupled(scorer.training, [horizon]), horizon):
                    return choice
                error -= _HEAD_START
            results.append((error, choice))
    return min(results, key=lambda result: result[0])[1]
