"""The rates as unknowns behind Gaussian noise, a calcium indicator or spike counts."""

import math
from typing import Any

import psutil

from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.rivals import without_coupling
from cornn_lightning.fitting.candidate import Attempt, Candidate
from cornn_lightning.solvers.latent.exchange import observer_of
from cornn_lightning.solvers.latent.solver import memory_needed

_FRAMES_PER_NEURON = 2
_TRIAL_FRAMES, _TRIAL_FRAMES_PER_NEURON = 6000, 30
_LEAST_SHARE = 0.005
_ROUNDS, _HOPELESS, _SMOOTH = 3, 1.02, 0.05
_HEAD_START, _HEAD_START_OF_A_NETWORK = 0.002, 0.02
_TRUSTED, _CLEAR = 0.9, 0.75


class Latent(Candidate):
    """It costs far more than the others, so it is tried only where one of them has found some coupling."""

    order = 30

    def variants(self) -> list[dict[str, Any]]:
        job, trials, kind = self.job, self.scorer.training, self.job.noise_kind(self.survey)
        fits = 2 * memory_needed(trials, job.dtype.itemsize) < psutil.virtual_memory().available
        is_long = trials.n_pairs() >= _FRAMES_PER_NEURON * trials.n_neurons
        may_choose = job.may_choose_noisy and fits and is_long and (job.starts_processes or not job.is_distributed)
        if job.reproduce or not (job.measurement == kind or may_choose):
            return []
        shared = {"measurement": kind, "normalize": job.normalize, "indicator_decay": job.indicator_decay}
        # An indicator is itself a leak, and leaves the same mark.
        is_plain = kind != "calcium" and not trials.smoothing and self.survey.leaks_in_rates
        return [shared | {"dynamics": form} for form in job.forms[: 1 if is_plain else 2]]

    def training(self) -> Trials:
        trials = self.scorer.training
        return trials.thinned(max(_TRIAL_FRAMES, _TRIAL_FRAMES_PER_NEURON * trials.n_neurons))

    def try_out(self, earlier: list[Attempt]) -> Attempt | None:
        hopeless, is_noise_free = math.inf, False
        if earlier:
            leader = min(earlier, key=lambda attempt: attempt.error)
            is_noise_free = min(earlier, key=lambda attempt: attempt.error - attempt.head_start).head_start > 0
            is_smooth = leader.error < _SMOOTH  # a trace's own past then gives away most of what coupling does
            if not is_smooth and leader.error > (1 - _LEAST_SHARE) * self.scorer.mean_error(
                without_coupling(leader.model)
            ):
                return None
            hopeless = _HOPELESS * leader.error + _HEAD_START_OF_A_NETWORK * is_smooth
        best = self.best_form(margin=0.015, iterations=_ROUNDS, hopeless=hopeless)
        is_network = not is_noise_free and self._forecasts_as_a_network(best)
        return best._replace(head_start=_HEAD_START_OF_A_NETWORK if is_network else _HEAD_START)

    def _forecasts_as_a_network(self, best: Attempt) -> bool:
        """Under little noise a filter extrapolates better than a brief trial fit, with useless weights."""
        trust = float(observer_of(best.model).blend[1:].mean())
        return trust > _TRUSTED and self.share_of_uncoupled_error(best) < _CLEAR


CANDIDATE = Latent
