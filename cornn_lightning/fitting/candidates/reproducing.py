"""A network that runs free through whole trials, which is fitted only when it is asked for."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt, Candidate

_ROUNDS = 3


class Reproducing(Candidate):
    """The form of the dynamics is chosen before any free run, by the forecasts of the joint fit."""

    order = 40

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        shared = {"measurement": job.noise_kind(self.survey), "normalize": job.normalize, "reproduce": True}
        shared["indicator_decay"] = job.indicator_decay
        return [shared | {"dynamics": form} for form in job.forms] if job.reproduce else []

    def try_out(self, earlier: list[Attempt]) -> Attempt:
        arguments = self.best_form(margin=0.0, iterations=_ROUNDS).arguments
        model = self.fitted(arguments)
        return Attempt(arguments, model, self.scorer.mean_error(model))


CANDIDATE = Reproducing
