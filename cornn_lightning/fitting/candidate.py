"""What ``fit`` asks of a kind of model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import lightning as L

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError
from cornn_lightning.evaluation.rivals import Uncoupled
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.job import Job
from cornn_lightning.module import CORNN

TRIAL_ITERATIONS = 30


class Attempt(NamedTuple):
    """A trial fit.

    Attributes:
        arguments: Those of ``CORNN`` that the user left open.
        error: ``Scorer.mean_error``.
        head_start: By how much it may forecast worse than others and still win, for the worth of its weights.
        is_decisive: Whether nothing else need be tried.
    """

    arguments: dict[str, Any]
    model: CORNN
    error: float
    head_start: float = 0.0
    is_decisive: bool = False


class Candidate(ABC):
    """A kind of model. It says when it applies, and settles its own options by trial fits.

    Args:
        job: What the user asked for.
        scorer: Holds the trials to fit, and those to score on.
    """

    order: ClassVar[int]
    """Candidates are tried from the lowest up."""

    def __init__(self, job: Job, scorer: Scorer) -> None:
        self.job, self.scorer, self.survey = job, scorer, survey_of(scorer.training)

    @abstractmethod
    def variants(self) -> list[dict[str, Any]]:
        """The arguments of ``CORNN`` that are worth trying on these data; none if it does not apply."""

    @abstractmethod
    def try_out(self, earlier: list[Attempt]) -> Attempt | None:
        """The best variant, fitted to the training trials; ``None`` if the earlier trials show it is no use."""

    def shortcuts(self) -> list[str]:
        """In words, what it leaves out because the problem is large."""
        return []

    def training(self) -> Trials:
        """What its trial fits are fitted to."""
        return self.scorer.training

    def fitted(
        self,
        arguments: dict[str, Any],
        iterations: int = TRIAL_ITERATIONS,
        start: CORNN | None = None,
        callbacks: Iterable[L.Callback] = (),
    ) -> CORNN:
        """A model with these arguments, fitted to the training trials."""
        job, training = self.job, self.training()
        model = job.build(training, arguments, start)
        description = f"Trying {arguments['measurement']}, {model.dynamics} dynamics"
        job.train(model, training, description, min(job.max_iter, iterations), callbacks, is_trial=True)
        return model

    def share_of_uncoupled_error(self, attempt: Attempt) -> float:
        scorer = self.scorer
        uncoupled = Uncoupled(scorer.training, scorer.neurons, list(range(1, scorer.usual_horizons[-1] + 1)))
        return attempt.error / max(scorer.mean_error(uncoupled), 1e-12)

    def best_form(self, margin: float, iterations: int = TRIAL_ITERATIONS, hopeless: float = math.inf) -> Attempt:
        """Fit each variant, unless the first one's error is ``hopeless``.

        Leaky rates, which are the paper's, are kept unless they lose by the share ``margin``.
        """
        attempts: list[Attempt] = []
        for arguments in self.variants():
            if not attempts or attempts[0].error < hopeless:
                try:
                    model = self.fitted(arguments, iterations)
                except SolverError:
                    if attempts:
                        break
                    raise
                attempts.append(Attempt(arguments, model, self.scorer.mean_error(model)))
        return min(attempts, key=lambda found: found.error * (1 + margin * (found.model.dynamics != "rate")))
