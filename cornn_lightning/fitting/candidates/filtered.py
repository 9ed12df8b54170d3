"""A causal filter of each neuron's past, and training pairs a stride apart: for noisy recordings that drift."""

from typing import Any

from cornn_lightning.fitting.candidate import Attempt, Candidate

FILTER_CAUTION = (
    "The filtered model forecasts about as well, but noise biases its weights: on simulated networks they "
    "correlate with the true ones at 0.3 to 0.5, where the joint model's reach 0.8 to 0.9."
)


class Filtered(Candidate):
    """It is fitted when it is asked for, or when the joint model cannot be afforded."""

    order = 20

    @property
    def _obstacle(self) -> str | None:
        job = self.job
        return job.obstacle(self.scorer.training) if job.may_choose_noisy and not job.needs_joint_model else None

    def cautions(self) -> list[str]:
        return (
            [f"The joint model was left out, because {self._obstacle}. {FILTER_CAUTION}"] if self._obstacle else []
        )

    @property
    def _is_large(self) -> bool:
        """Whether choices are made on a sample of the neurons, and so are not worth making again."""
        return bool(len(self.scorer.neurons) < self.survey.active.sum())

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        if job.reproduce or not (job.measurement == "filtered" or self._obstacle):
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
