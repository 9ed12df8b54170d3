"""The rule that picks among the candidates."""

import math
import warnings
from typing import Any, NamedTuple

from torch.linalg import LinAlgError

from cornn_lightning.errors import ConvergenceWarning, SolverError, warn
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.candidate import Attempt, Candidate, plainest_good
from cornn_lightning.fitting.candidates import all_candidates
from cornn_lightning.fitting.job import Job
from cornn_lightning.module import CORNN


class Choice(NamedTuple):
    """The winner's arguments, trial fit, shortcuts and cautions, and the mean R² of each kind and rank tried."""

    arguments: dict[str, Any]
    model: CORNN | None
    compared: dict[str, float]
    shortcuts: list[str]
    cautions: list[str]
    ranks: dict[int | str, float]


def choose(job: Job, scorer: Scorer) -> Choice:
    """Try the candidates in order, and take the plainest whose network forecasts held-out frames about best."""
    attempts: list[Attempt] = []
    kinds = [
        kind
        for kind in all_candidates()
        if (job.may_have_full_rank if kind.has_full_rank else job.may_have_low_rank)
    ]
    candidates = [candidate for kind in kinds if (candidate := kind(job, scorer, attempts)).variants()]
    if len(candidates) == 1 and len(candidates[0].variants()) == 1 and scorer.held_out is scorer.training:
        return Choice(
            candidates[0].variants()[0], None, {}, candidates[0].shortcuts(), candidates[0].cautions(), {}
        )

    failures: list[Exception] = []
    makers: dict[CORNN, Candidate] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the final fit needs to converge
        for candidate in candidates:
            try:
                found = [attempt for attempt in candidate.try_out() if math.isfinite(attempt.error)]
            except (SolverError, LinAlgError) as failure:
                failures.append(failure)
                continue
            attempts += found
            makers |= {attempt.model: candidate for attempt in found}
            if any(attempt.is_decisive for attempt in found):
                break
    if not attempts:
        raise (
            failures[0]
            if failures
            else SolverError("No trial fit gave finite forecasts. Give alpha or a larger l2.")
        )
    for failed in failures:
        warn(f"One kind of model failed, and was left out of the choice: {failed}")
    best = attempts[-1] if attempts[-1].is_decisive else plainest_good(attempts)
    maker, compared, ranks = makers[best.model], dict[str, float](), dict[int | str, float]()
    for attempt in attempts + [tried for candidate in candidates for tried in candidate.tried]:
        kind, rank = attempt.arguments["measurement"], attempt.model.rank or "full"
        compared[kind] = max(compared.get(kind, -math.inf), 1 - attempt.error)
        ranks[rank] = max(ranks.get(rank, -math.inf), 1 - attempt.error)
    ranks = dict(sorted(ranks.items(), key=lambda item: math.inf if item[0] == "full" else int(item[0])))
    if scorer.held_out is not scorer.training:
        maker.complete(best)
    return Choice(best.arguments, best.model, compared, maker.shortcuts(), maker.cautions(), ranks)
