"""A causal filter of each neuron's past, and training pairs a stride apart: for noisy recordings that drift."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt, Candidate


class Filtered(Candidate):
    order = 20

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        if job.reproduce or not (job.measurement == "filtered" or job.may_choose_noisy):
            return []
        shared = {"measurement": "filtered", "normalize": job.normalize, "stride": "auto"}
        return [shared | {"dynamics": form} for form in job.forms]

    def try_out(self, earlier: list[Attempt]) -> Attempt:
        return self.best_form(margin=0.003)


CANDIDATE = Filtered
