"""A causal filter of each neuron's past, and training pairs a stride apart: for noisy recordings that drift."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt, Candidate


class Filtered(Candidate):
    """It is fitted only when it is asked for."""

    order = 20

    @property
    def _is_large(self) -> bool:
        """Whether choices are made on a sample of the neurons, and so are not worth making again."""
        return bool(len(self.scorer.neurons) < self.survey.active.sum())

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        if job.reproduce or job.measurement != "filtered":
            return []
        # In its units tanh is nearly linear, and the two forms differ by too little to try both on many neurons.
        shared = {"measurement": "filtered", "normalize": job.normalize, "stride": "auto"}
        return [shared | {"dynamics": form} for form in job.forms[: 1 if self._is_large else 2]]

    def shortcuts(self) -> list[str]:
        form = ["Leaky currents were not tried."] * (len(self.job.forms) > 1)
        return [*form, "The stride was chosen once, on a sample of the neurons."] * self._is_large

    def try_out(self) -> list[Attempt]:
        found = min(
            self.attempts(), key=lambda attempt: attempt.error * (1 + 0.003 * (attempt.model.dynamics != "rate"))
        )
        return [
            found._replace(arguments=found.arguments | {"stride": found.model.stride}) if self._is_large else found
        ]


CANDIDATE = Filtered
