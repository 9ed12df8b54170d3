"""What ``fit`` asks of a kind of model."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from cornn_lightning.data.survey import survey_of
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.job import Job
from cornn_lightning.module import CORNN

TRIAL_ITERATIONS = 30


class Choice(NamedTuple):
    """The arguments of ``CORNN`` that the user left open, and the trial fit that was made with them, if any."""

    arguments: dict[str, Any]
    model: CORNN | None = None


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
        self.horizon = scorer.supported_horizon(job.horizon)

    @abstractmethod
    def variants(self) -> list[dict[str, Any]]:
        """The arguments of ``CORNN`` that are worth trying on these data; none if it does not apply."""

    @abstractmethod
    def try_out(self) -> Choice:
        """The best variant, fitted to the training trials."""

    @property
    def recovers_network(self) -> bool:
        """Whether its weights would be a network's true ones, and not just a means to forecast."""
        return False
