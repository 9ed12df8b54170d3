"""What ``fit`` asks of a kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import lightning as L
from torch.linalg import LinAlgError

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError, TooLargeError
from cornn_lightning.evaluation.rivals import OwnHistory, Uncoupled
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.job import Job
from cornn_lightning.module import CORNN

TRIAL_ITERATIONS = 30
_MARGIN, SHARE_OF_SCORE = 0.015, 0.05


class Attempt(NamedTuple):
    """A trial fit.

    Attributes:
        arguments: Those of ``CORNN`` that the user left open.
        error: ``Scorer.mean_error`` of its network.
        is_decisive: Whether it wins, so that nothing else need be tried.
    """

    arguments: dict[str, Any]
    model: CORNN
    error: float
    is_decisive: bool = False


def plainest_good(attempts: list[Attempt]) -> Attempt:
    """Of attempts that are listed from the plainest on, the first whose error is about the least."""
    least = min(attempt.error for attempt in attempts)
    return next(attempt for attempt in attempts if attempt.error <= (1 + _MARGIN) * least + 1e-12)


def is_clearly_better(attempt: Attempt, other: Attempt) -> bool:
    """By that margin; or, where nearly all is noise, by a share of what can be forecast."""
    return other.error - attempt.error > min(_MARGIN * attempt.error, SHARE_OF_SCORE * abs(1 - attempt.error))


class Candidate(ABC):
    """A kind of model. It says when it applies, and settles its own options by trial fits.

    Args:
        job: What the user asked for.
        scorer: Holds the trials to fit, and those to score on.
        rivals: What the candidates before it have found, by the time that it is tried.
    """

    order: ClassVar[int]
    """Candidates are tried from the lowest up."""
    has_full_rank: ClassVar[bool] = True

    def __init__(self, job: Job, scorer: Scorer, rivals: list[Attempt]) -> None:
        self.job, self.scorer, self.survey = job, scorer, survey_of(scorer.training)
        self.rivals = rivals
        self.tried: list[Attempt] = []

    @abstractmethod
    def variants(self) -> list[dict[str, Any]]:
        """The arguments of ``CORNN`` that are worth trying on these data; none if it does not apply."""

    @abstractmethod
    def try_out(self) -> list[Attempt]:
        """The variants that may win, fitted to the training trials, from the plainest on."""

    def complete(self, attempt: Attempt) -> None:  # noqa: B027
        """Fit what the winner's verdict needs, and the choice did not."""

    def shortcuts(self) -> list[str]:
        """In words, what it leaves out because the problem is large."""
        return []

    def cautions(self) -> list[str]:
        """What the user must be warned of if it wins."""
        return []

    def training(self) -> Trials:
        """What its trial fits are fitted to."""
        return self.scorer.training

    def prepare(self, model: CORNN) -> None:  # noqa: B027
        """Tell a trial fit's solver what is no argument of ``CORNN``."""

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
        self.prepare(model)
        form = f"{model.dynamics} dynamics" if model.rank is None else f"rank {model.rank}"
        description = f"Trying {arguments['measurement']}, {form}"
        job.train(model, training, description, min(job.max_iter, iterations), callbacks, is_trial=True)
        return model

    def share_of_uncoupled_error(self, attempt: Attempt) -> float:
        scorer = self.scorer
        uncoupled = Uncoupled(scorer.training, scorer.neurons, list(range(1, scorer.usual_horizons[-1] + 1)))
        return attempt.error / max(scorer.mean_error(uncoupled), 1e-12)

    def beats_own_past(self, attempt: Attempt) -> bool:
        """Whether it forecasts better than each neuron's own history does."""
        scorer = self.scorer
        return attempt.error < scorer.mean_error(
            OwnHistory(scorer.training, scorer.neurons, scorer.usual_horizons[-1])
        )

    def scored(self, arguments: dict[str, Any], model: CORNN) -> Attempt:
        """The attempt of a model that was fitted with these arguments."""
        return Attempt(arguments, model, self.scorer.mean_error(model))

    def attempts(
        self, iterations: int = TRIAL_ITERATIONS, variants: list[dict[str, Any]] | None = None
    ) -> list[Attempt]:
        """These variants, or else all, fitted. One that fails is passed over, unless none was fitted before it."""
        earlier = len(self.tried)
        for arguments in self.variants() if variants is None else variants:
            try:
                self.tried.append(self.scored(arguments, self.fitted(arguments, iterations)))
            except (SolverError, LinAlgError, TooLargeError):
                if not self.tried:
                    raise
        return self.tried[earlier:]
