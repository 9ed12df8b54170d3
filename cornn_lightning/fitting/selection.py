"""The rule that picks among the candidates."""

import math
import warnings
from typing import Any, NamedTuple

from torch.linalg import LinAlgError

from cornn_lightning.errors import ConvergenceWarning, SolverError, warn
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.candidate import Attempt
from cornn_lightning.fitting.candidates import all_candidates
from cornn_lightning.fitting.job import Job
from cornn_lightning.module import CORNN


class Choice(NamedTuple):
    """The winner's arguments, trial fit and shortcuts, and the mean R² of each kind that was tried."""

    arguments: dict[str, Any]
    model: CORNN | None
    compared: dict[str, float]
    shortcuts: list[str]


def choose(job: Job, scorer: Scorer) -> Choice:
    """Try the candidates in order, and take the one whose held-out error, less its head start, is least."""
    candidates = [candidate for kind in all_candidates() if (candidate := kind(job, scorer)).variants()]
    variants = [variant for candidate in candidates for variant in candidate.variants()]
    shortcuts = {candidate.variants()[0]["measurement"]: candidate.shortcuts() for candidate in candidates}
    if len(variants) == 1 and scorer.held_out is scorer.training:
        return Choice(variants[0], None, {}, shortcuts[variants[0]["measurement"]])

    attempts: list[Attempt] = []
    failures: list[Exception] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the final fit needs to converge
        for candidate in candidates:
            try:
                attempt = candidate.try_out(attempts)
            except (SolverError, LinAlgError) as failure:
                failures.append(failure)
                continue
            if attempt and math.isfinite(attempt.error):
                attempts.append(attempt)
                if attempt.is_decisive:
                    break
    if not attempts:
        raise (
            failures[0]
            if failures
            else SolverError("No trial fit gave finite forecasts. Give alpha or a larger l2.")
        )
    for failed in failures:
        warn(f"One kind of model failed, and was left out of the choice: {failed}")
    best = min(attempts, key=lambda attempt: attempt.error - attempt.head_start)
    compared = {found.arguments["measurement"]: 1 - found.error for found in attempts}
    return Choice(best.arguments, best.model, compared, shortcuts[best.arguments["measurement"]])
