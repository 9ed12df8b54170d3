"""A network that runs free through whole trials, which is fitted only when it is asked for."""

from typing import Any

from cornn_lightning.data.trials import Trials
from cornn_lightning.fitting.candidate import Attempt
from cornn_lightning.fitting.candidates.latent import Latent

_ROUNDS = 3


class Reproducing(Latent):
    """The form of the dynamics is chosen before any free run, by the forecasts of the joint fit."""

    order = 40

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        shared = {"measurement": job.noise_kind(self.survey), "normalize": job.normalize, "reproduce": True}
        shared["indicator_decay"] = job.indicator_decay
        return [shared | {"dynamics": form} for form in job.forms] if job.reproduce else []

    def training(self) -> Trials:
        return self.scorer.training

    def try_out(self) -> list[Attempt]:
        arguments = min(self.attempts(_ROUNDS), key=lambda attempt: attempt.error).arguments
        model = self.fitted(arguments)
        return [self.scored(arguments, model)]


CANDIDATE = Reproducing
