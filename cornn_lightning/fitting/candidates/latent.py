"""The joint model: rates as unknowns behind Gaussian noise, a calcium indicator or spike counts."""

from typing import Any

import torch

from cornn_lightning.data.trials import Trials
from cornn_lightning.fitting.candidate import Attempt, Candidate, plainest_good
from cornn_lightning.solvers.latent.regressions import best_blend
from cornn_lightning.solvers.latent.solver import LatentSolver

_TRIAL_FRAMES, _TRIAL_FRAMES_PER_NEURON = 6000, 30
_ROUNDS, _TOLERANCE = 7, 0.15


class Latent(Candidate):
    """Variants are compared by the held-out forecasts of their networks alone."""

    order = 30

    def variants(self) -> list[dict[str, Any]]:
        """The plainest first; each of the others differs from it in one thing."""
        job, trials, kind = self.job, self.scorer.training, self.job.noise_kind(self.survey)
        if job.reproduce or not (
            job.measurement == kind
            or (job.may_choose_noisy and (job.needs_joint_model or not job.obstacle(trials)))
        ):
            return []
        shared = {"measurement": kind, "normalize": job.normalize, "indicator_decay": job.indicator_decay}
        # An indicator is itself a leak, and leaves the same mark.
        is_plain = kind != "calcium" and not trials.smoothing and self.survey.leaks_in_rates
        found = [shared | {"dynamics": form} for form in job.forms[: 1 if is_plain else 2]]
        # In a short trial an indicator cannot be told from the state in which the trial began.
        may_hide = job.measurement == "auto" and kind == "gaussian" and trials.n_frames >= 50 * len(trials)
        return found + [found[0] | {"measurement": "calcium"}] * may_hide

    def training(self) -> Trials:
        trials = self.scorer.training
        return trials.thinned(max(_TRIAL_FRAMES, _TRIAL_FRAMES_PER_NEURON * trials.n_neurons))

    def try_out(self) -> list[Attempt]:
        found = self.attempts(_ROUNDS, tol=max(self.job.tol or 0, _TOLERANCE))
        plain = [
            attempt for attempt in found if attempt.arguments["measurement"] == found[0].arguments["measurement"]
        ]
        best = plainest_good(plain)
        best = next((attempt for attempt in found[len(plain) :] if self._shows_indicator(attempt, best)), best)
        return [self._walk_l2(best)]

    def _shows_indicator(self, attempt: Attempt, plain: Attempt) -> bool:
        """One that nobody mentioned must clearly help, and not be shrinking: on its way out it still smooths."""
        decays = [logged["solver/indicator_decay"] for logged in attempt.model.logged_iterations] or [0.0]
        ours, theirs = (1 - self.scorer.scores(each.model, [1])[0].r2 for each in (attempt, plain))
        return decays[-1] >= 0.97 * decays[0] and min(attempt.error / plain.error, ours / theirs) < 0.9

    def _walk_l2(self, best: Attempt) -> Attempt:
        """The evidence trusts the model's noise, so on real recordings it asks for too little l2. Try more."""
        outcome, n_weights = best.model.solver.outcome(), best.model.n_neurons + best.model.n_inputs
        if (
            self.job.l2 != "auto"
            or self.scorer.held_out is self.scorer.training
            or outcome.constrained_directions > 0.7 * n_weights
        ):
            return best
        for factor in (4, 16, 64):
            arguments = best.arguments | {"l2": factor * outcome.l2}
            model = self.fitted(arguments, 2, start=best.model)
            if (error := self.scorer.mean_error(model.with_parts())) > 0.99 * best.error:
                break
            share = self.training().n_frames / (self.scorer.training.n_frames + self.scorer.held_out.n_frames)
            best = Attempt(arguments | {"l2": share * arguments["l2"]}, model, error)
        return best

    @torch.no_grad()
    def complete(self, attempt: Attempt) -> None:
        assert isinstance(attempt.model.solver, LatentSolver)
        attempt.model.solver.add_regressions(self.scorer.training)
        attempt.model.blend = best_blend(attempt.model, self.scorer.held_out, self.job.horizon)


CANDIDATE = Latent
