"""The joint model: rates as unknowns behind Gaussian noise, a calcium indicator or spike counts."""

from collections.abc import Iterable
from typing import Any

import lightning as L

from cornn_lightning.data.trials import Trials
from cornn_lightning.fitting.candidate import TRIAL_ITERATIONS, Attempt, Candidate, plainest_good
from cornn_lightning.model.nuisance import TERMS
from cornn_lightning.module import CORNN
from cornn_lightning.solvers.latent.solver import LatentSolver

_TRIAL_FRAMES, _TRIAL_FRAMES_PER_NEURON = 6000, 30
_ROUNDS, _TOLERANCE = 7, 0.15
_FEW_ROUNDS = 3  # where there are no bends of tanh to learn
_CLEARLY_LESS = 0.9  # of an error


class Latent(Candidate):
    """Saturation, the dynamics, an indicator and l2 are settled in turn, by the network's held-out forecasts."""

    order = 30
    _saturates: bool | None = None

    def variants(self) -> list[dict[str, Any]]:
        job, trials, kind = self.job, self.scorer.training, self.job.noise_kind(self.survey)
        if job.reproduce or not (job.measurement == kind or job.may_choose_noisy):
            return []
        if job.may_have_low_rank and job.obstacle(trials):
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

    def prepare(self, model: CORNN) -> None:
        if self._saturates:
            _solver(model).saturates = True

    def fitted(
        self,
        arguments: dict[str, Any],
        iterations: int = TRIAL_ITERATIONS,
        start: CORNN | None = None,
        callbacks: Iterable[L.Callback] = (),
    ) -> CORNN:
        if not self.job.reproduce:
            arguments = arguments | {"tol": max(self.job.tol or 0, _TOLERANCE)}
            callbacks = [_StopIfShrinking()] * (self.job.noise_kind(self.survey) != arguments["measurement"])
        return super().fitted(arguments, iterations, start, callbacks)

    def try_out(self) -> list[Attempt]:
        first, *others = self.variants()
        (plain,) = self.attempts(_ROUNDS, [first])
        if _solver(plain.model).is_futile:
            return [plain]
        if _solver(plain.model).leads.may_saturate:
            # The final fit starts from the winner, and so keeps its units.
            self._saturates = True
            linear, plain = plain, plainest_good([plain, *self.attempts(_ROUNDS, [first])])
            self._saturates = plain is not linear
        leads, best = _solver(plain.model).leads, plain
        forms = [other for other in others if other["measurement"] == first["measurement"]]
        if not leads.is_nearly_linear:
            best = plainest_good([plain, *self.attempts(_ROUNDS, forms)])
        hidden = [other for other in others if other not in forms and leads.may_have_indicator]
        for attempt in self.attempts(_FEW_ROUNDS if leads.is_nearly_linear else _ROUNDS, hidden):
            best = attempt if self._shows_indicator(attempt, best) else best
        return [self._walk_l2(best if leads.is_nearly_linear else self._without_terms(best, plain))]

    def _attempt(self, arguments: dict[str, Any], rounds: int, start: CORNN | None = None) -> Attempt:
        return self.scored(arguments, self.fitted(arguments, rounds, start))

    def _shows_indicator(self, attempt: Attempt, plain: Attempt) -> bool:
        """One that nobody mentioned must clearly help, and not be shrinking: on its way out it still smooths."""
        reach = self.scorer.usual_horizons[-1]
        ours, theirs = (1 - self.scorer.curve(each.model, reach)[0].r2 for each in (attempt, plain))
        # One frame ahead most of the error is noise, so a smaller gain is clear. But an indicator that has only
        # taken the leak's place gains there too, by smoothing, and loses further ahead.
        helps = attempt.error < (1 if ours < _CLEARLY_LESS**0.5 * theirs else _CLEARLY_LESS) * plain.error
        return helps and not _is_shrinking(attempt.model)

    def _without_terms(self, best: Attempt, plainest: Attempt) -> Attempt:
        """Under faint noise, the bends that a brief fit has yet to learn can pass for drift or a signal."""
        measurement = best.model.measurement
        if not best.model.nuisance.has_terms or measurement.noise[measurement.active].median() > 0.03:
            return best
        none = {term: False for term in TERMS if getattr(self.job, term) == "auto"}
        bare = self._attempt(plainest.arguments | none, _ROUNDS)
        return bare if bare.error < _CLEARLY_LESS * best.error else best

    def _walk_l2(self, best: Attempt) -> Attempt:
        """The evidence trusts the model. Where a neuron's own past beats the network, its l2 is too small."""
        scorer, outcome = self.scorer, best.model.solver.outcome()
        matters = outcome.constrained_directions < 0.7 * (best.model.n_neurons + best.model.n_inputs)
        if self.job.l2 != "auto" or scorer.held_out is scorer.training or not matters or self.beats_own_past(best):
            return best
        share = self.training().n_frames / (scorer.training.n_frames + scorer.held_out.n_frames)
        for factor in (4, 16, 64):
            found = self._attempt(best.arguments | {"l2": factor * outcome.l2}, 2, best.model)
            if not found.error < 0.99 * best.error:
                break
            best = found._replace(
                arguments=found.arguments | {"l2": share * factor * outcome.l2}
            )  # it is per frame
        return best

    def shortcuts(self) -> list[str]:
        is_futile = any(_solver(attempt.model).is_futile for attempt in self.tried[:1])
        return ["The data set few of the weights, so no other dynamics, indicator or l2 was tried."] * is_futile


def _solver(model: CORNN) -> LatentSolver:
    assert isinstance(model.solver, LatentSolver)
    return model.solver


def _is_shrinking(model: CORNN) -> bool:
    decays = [logged["solver/indicator_decay"] for logged in model.logged_iterations] or [0.0]
    return decays[-1] < 0.9 * decays[0]


class _StopIfShrinking(L.Callback):
    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        trainer.should_stop |= trainer.current_epoch >= 2 and _is_shrinking(pl_module)


CANDIDATE = Latent
