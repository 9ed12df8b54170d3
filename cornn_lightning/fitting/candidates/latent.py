"""The rates as unknowns behind Gaussian noise, a calcium indicator or spike counts."""

import math
from typing import Any

import psutil

from cornn_lightning.evaluation.rivals import without_coupling
from cornn_lightning.fitting.candidate import Attempt, Candidate
from cornn_lightning.solvers.latent.solver import memory_needed

_FRAMES_PER_NEURON = 2
_LEAST_SHARE = 0.005
_ROUNDS, _HOPELESS = 3, 1.02
_HEAD_START = 0.002


class Latent(Candidate):
    """It costs far more than the others, so it is tried only where one of them has found some coupling."""

    order = 30

    def variants(self) -> list[dict[str, Any]]:
        job, trials, kind = self.job, self.scorer.training, self.job.noise_kind(self.survey)
        fits = 2 * memory_needed(trials, job.dtype.itemsize) < psutil.virtual_memory().available
        is_long = trials.n_pairs() >= _FRAMES_PER_NEURON * trials.n_neurons
        may_choose = job.may_choose_noisy and fits and is_long and not job.is_distributed
        if job.reproduce or not (job.measurement == kind or may_choose):
            return []
        shared = {"measurement": kind, "normalize": job.normalize, "indicator_decay": job.indicator_decay}
        return [shared | {"dynamics": form} for form in job.forms]

    def try_out(self, earlier: list[Attempt]) -> Attempt | None:
        hopeless = math.inf
        if earlier:
            leader = min(earlier, key=lambda attempt: attempt.error)
            if leader.error > (1 - _LEAST_SHARE) * self.scorer.mean_error(without_coupling(leader.model)):
                return None
            hopeless = _HOPELESS * leader.error
        return self.best_form(margin=0.015, iterations=_ROUNDS, hopeless=hopeless)._replace(head_start=_HEAD_START)


CANDIDATE = Latent
