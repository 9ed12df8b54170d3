"""The paper's regression from each frame to the next, for a network's own rates or very smooth data."""

from typing import Any

import lightning as L

from cornn_lightning.data.checks import are_rates, is_wide
from cornn_lightning.data.survey import survey_of
from cornn_lightning.errors import SolverError
from cornn_lightning.evaluation.residuals import HARMLESS_NOISE, is_plainly_noisy, target_noise
from cornn_lightning.evaluation.rivals import Uncoupled
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.job import Job, TrialFit
from cornn_lightning.module import CORNN
from cornn_lightning.optim import evidence
from cornn_lightning.optim.settings import PAPER_L2
from cornn_lightning.regression.own_history import USUAL_HORIZON
from cornn_lightning.solvers.hape import HapeSolver
from cornn_lightning.solvers.units import edges_of

_TRIAL_TOLERANCE = 5e-2
_HOPELESS = 1.2
_SHARP_EDGE = 0.1
_RUINOUS_NOISE = 0.1
_CLEARLY_LESS = 2 / 3
_L2_FACTOR, _L2_TRIALS = 10**0.5, 12


class Exact:
    """The recording is taken to be the rates. Its error one frame ahead sets its units, dynamics and l2."""

    def __init__(self, job: Job, scorer: Scorer) -> None:
        self.job, self.scorer, self.survey = job, scorer, survey_of(scorer.training)

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        is_plausible = (
            job.measurement == "auto"
            and not job.needs_joint_model
            and not (job.normalize and job.may_choose_noisy and self.survey.looks_like_counts)
        )
        if job.reproduce or not (job.measurement == "exact" or is_plausible):
            return []
        kinds = ["fitted", *["inputs"] * self._may_be_rates] if job.normalize else [False]
        return [
            {"measurement": "exact", "normalize": kind, "dynamics": form} for kind in kinds for form in job.forms
        ]

    @property
    def _may_be_rates(self) -> bool:
        """Whether the recording's own units are possible ones, and can be put to the test."""
        survey = survey_of(self.scorer.training.whole or self.scorer.training)
        is_testable = not is_wide(survey.trials.n_neurons + survey.trials.n_inputs, self.scorer.training.n_frames)
        return is_testable and are_rates(survey.highest.maximum(-survey.lowest)[survey.active])

    def _best_form(self, normalize: bool | str) -> TrialFit | None:
        """``None`` if there is none with these units, or if measurement noise ruins it."""
        best = None
        for arguments in (each for each in self.variants() if each["normalize"] == normalize):
            found = self._try(arguments, best)
            if (
                best is None
                and self.job.may_choose_noisy
                and target_noise(found.model, self.scorer.held_out) > _RUINOUS_NOISE
            ):
                return None
            best = found if best is None or found.error < best.error else best
            # Only leaky rates are bounded so sharply by one alpha.
            if found.model.solver.outcome().has_common_alpha:
                break
        return best

    def _as_they_stand(self) -> TrialFit | None:
        """The fit in the recording's own units, unless others would explain it better."""
        found = self._best_form("inputs")
        solver = found and found.model.solver
        return found if isinstance(solver, HapeSolver) and solver.confirms_units(self.scorer.training) else None

    def _best_units(self) -> TrialFit | None:
        """Fitted units, so that the recording's do not matter; but its own where they do clearly better.

        For many neurons the search is costly, and its own need only pass their test.
        """
        is_costly = self.scorer.training.n_neurons >= evidence.COSTLY
        if is_costly and (own := self._as_they_stand()):
            return own
        fitted = self._best_form(self.job.normalize and "fitted")
        if is_costly or fitted is None or _is_near_identity(fitted.model):
            return fitted
        own = self._as_they_stand()
        return own if own and own.error < _CLEARLY_LESS * fitted.error else fitted

    def fit(self) -> TrialFit | None:
        """``None`` if errors show measurement noise, which biases the weights, and a noisy model may be tried."""
        job, scorer = self.job, self.scorer
        if job.may_choose_noisy and not self.survey.is_smooth and is_plainly_noisy(scorer.training):
            return None
        job.check_memory(scorer.training.whole or scorer.training)
        if (best := self._best_units()) is None:
            return None
        is_open = job.l2 == "auto" and best.model.solver.outcome().loss != "adaptive"
        best = self._walk_l2(best) if is_open and scorer.held_out is not scorer.training else best
        return (
            None if job.may_choose_noisy and target_noise(best.model, scorer.training) > HARMLESS_NOISE else best
        )

    def shows_rates(self, model: CORNN) -> bool:
        """Whether the fit shows the marks of a tanh network, which traces that are merely smooth lack."""
        outcome, scorer = model.solver.outcome(), self.scorer
        # Noise that enters before the tanh dies away in saturation, as no other noise does.
        if (
            outcome.input_noise
            and (outcome.conversion_noise or 0) < min(outcome.input_noise / 3, HARMLESS_NOISE)
            and (outcome.has_common_alpha or self._saturates(model))
        ):
            return True
        far = [scorer.supported_horizon(USUAL_HORIZON)]
        (ours,), (uncoupled,) = (
            scorer.scores(each, far) for each in (model, Uncoupled(scorer.training, scorer.neurons, far))
        )
        return 1 - ours.r2 < (1 - uncoupled.r2) / 2

    def _saturates(self, model: CORNN) -> bool:
        """Whether targets gather at both ends, and not only at a floor, as many traces do."""
        blur = edges_of(model, self.scorer.training).blur
        return bool((blur[self.survey.active].quantile(0.25, dim=0) < _SHARP_EDGE).all())

    def _walk_l2(self, start: TrialFit) -> TrialFit:
        """From the paper's l2, in whichever direction lowers the error."""
        best = start
        for factor in (_L2_FACTOR, 1 / _L2_FACTOR):
            for steps in range(1, _L2_TRIALS):
                found = self._try(start.arguments | {"l2": PAPER_L2 * factor**steps}, best, best.model)
                if found.error > 0.998 * best.error:
                    break
                best = found
            if best is not start:
                break
        return best

    def _try(self, arguments: dict[str, Any], leader: TrialFit | None, start: CORNN | None = None) -> TrialFit:
        """A trial fit, with its error one frame ahead."""
        hopeless = None if leader is None else _HOPELESS * leader.error
        callbacks = [_StopTrial(self.scorer, hopeless, self.job.may_choose_noisy)]
        loose = arguments | {"tol": max(self.job.tol or 0, _TRIAL_TOLERANCE)}
        try:
            model = self.job.trial_fit(self.scorer.training, loose, start, callbacks)
        except SolverError:
            if leader is None:
                raise
            return leader
        return TrialFit(arguments, model, self.scorer.one_step_error(model))


def _is_near_identity(model: CORNN) -> bool:
    """Whether the units that were fitted are the recording's own, to a hundredth, in nine neurons of ten."""
    measurement = model.measurement
    return bool(
        (measurement.center.abs() + (measurement.scale - 1).abs())[measurement.active].quantile(0.9) < 0.01
    )


class _StopTrial(L.Callback):
    """Stops a trial fit that is good enough, or hopeless, or (for the first) ruined by measurement noise."""

    def __init__(self, scorer: Scorer, hopeless: float | None, may_choose_noisy: bool) -> None:
        self.scorer, self.hopeless, self.may_choose_noisy = scorer, hopeless, may_choose_noisy
        self.previous = float("inf")

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        # It need not wait for the solver to be sure that a small step means convergence.
        # Nor need it go on once the damping is gone: the slow steps after that change no forecast.
        is_damped, *was_damped = ("solver/damping" in logged for logged in pl_module.logged_iterations[::-1])
        if trainer.current_epoch >= 2 and pl_module.solver.has_settled_alpha and not is_damped:
            is_past_damping = any(was_damped[1:]) and not was_damped[0]
            trainer.should_stop |= is_past_damping or pl_module.last_iteration["solver/change"] < _TRIAL_TOLERANCE
        if self.hopeless is not None and trainer.current_epoch > 0:
            error = min(self.scorer.one_step_error(pl_module), self.previous)
            # Five more iterations at the present pace would still not get there. Units first move in the third.
            has_units = pl_module.normalization != "fitted" or trainer.current_epoch > 3
            trainer.should_stop |= has_units and error * (error / self.previous) ** 5 > self.hopeless
            self.previous = error
        elif self.may_choose_noisy and trainer.current_epoch == 1:
            trainer.should_stop |= target_noise(pl_module, self.scorer.held_out) > _RUINOUS_NOISE
