"""A causal filter, and training pairs a whole horizon apart: for noisy recordings that drift."""

from typing import Any

from cornn_lightning.fitting.candidate import TRIAL_ITERATIONS, Candidate, Choice

_MARGIN = 1e-3  # in R²; the rate form is the paper's, and is kept unless the other is better by this


class Filtered(Candidate):
    order = 20

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        if job.needs_one_step or not (job.normalize or job.learns_alpha):
            return []
        shared = {"measurement": "filtered", "normalize": job.normalize, "stride": self.horizon}
        return [shared | {"dynamics": form} for form in job.forms]

    def try_out(self) -> Choice:
        job, training, found = self.job, self.scorer.training, []
        for arguments in self.variants():
            model = job.build(training, arguments)
            job.train(model, training, f"Trying {model.dynamics} dynamics", min(job.max_iter, TRIAL_ITERATIONS))
            error = self.scorer.unexplained(model, self.horizon) + _MARGIN * (model.dynamics != "rate")
            found.append((error, Choice(arguments, model)))
        return min(found, key=lambda entry: entry[0])[1]


CANDIDATE = Filtered
