"""Trial fits, and the choice among them: one frame or a horizon at a time, which dynamics, and which l2."""

import warnings
from typing import Any, NamedTuple

import lightning as L
from torch import Tensor

from cornn_lightning.errors import ConvergenceWarning
from cornn_lightning.fitting import multi_step
from cornn_lightning.fitting.job import Job, hape_of
from cornn_lightning.fitting.scoring import Judge
from cornn_lightning.fitting.survey import Survey
from cornn_lightning.module import CORNN
from cornn_lightning.optim.settings import PAPER_L2

_TRIAL_ITERATIONS, _TRIAL_TOLERANCE = 30, 2e-2
_HOPELESS = 1.2
_DECISIVE, _TOLERATED_SHORTFALL = 0.5, 0.01
_L2_FACTOR, _L2_TRIALS = 10**0.5, 12
_MARGIN = 1e-3  # in R²; the rate form is the paper's, and is kept unless the other is better by this


class Plan(NamedTuple):
    """The choices that carry over from the trial fits to the final one."""

    normalization: str
    dynamics: str
    stride: int | None
    """``None`` for the paper's regression from one frame to the next, without a filter."""
    l2: float | str
    alpha_guess: Tensor | None = None

    def build(self, job: Job, survey: Survey, **choices: Any) -> CORNN:
        """An untrained model for the survey's trials."""
        if self.stride is not None:
            return multi_step.models(job, survey, self.stride, [self.dynamics])[0]
        model = job.build(survey, self.normalization, dynamics=self.dynamics, l2=self.l2, **choices)
        hape_of(model).alpha_guess = self.alpha_guess
        return model


class Candidate(NamedTuple):
    plan: Plan
    model: CORNN
    error: float


def _one_step_normalization(job: Job, survey: Survey) -> str | None:
    """The units in which the paper's regression is worth trying, if there are any."""
    if not job.normalize or survey.looks_like_rates:
        return "none"
    return "range" if job.needs_one_step or survey.is_smooth else None


def _tries_multi_step(job: Job) -> bool:
    return not job.needs_one_step and (job.normalize or job.learns_alpha)


def only_plan(job: Job, survey: Survey, horizon: int) -> Plan | None:
    """The plan, if the arguments and the data leave nothing to compare."""
    normalization = _one_step_normalization(job, survey)
    if job.dynamics == "auto" or (normalization and _tries_multi_step(job)):
        return None
    if normalization:
        return Plan(normalization, job.dynamics, None, job.l2)
    return Plan("standard", job.dynamics, horizon, job.l2)


def choose(job: Job, judge: Judge, *, tunes_l2: bool) -> Candidate:
    """Fit the candidates to the judge's training trials, and return the one that forecasts best."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the final fit needs to converge
        normalization = _one_step_normalization(job, judge.survey)
        if normalization is None:
            return _best_multi_step(job, judge)
        one_step = _best_one_step(job, judge, normalization, tunes_l2)
        if not _tries_multi_step(job):
            return one_step
        unexplained = 1 - judge.score(one_step.model, [judge.horizon])[0].r2
        # A network that forecasts this well from one frame has met its own kind of rates. Its weights are then
        # worth more than a filter's slightly better extrapolation of smooth traces.
        if normalization == "none" and unexplained < _DECISIVE * (1 - judge.uncoupled_r2(one_step.model)):
            return one_step
        multi = _best_multi_step(job, judge)
    # With little data or strong noise, it is enough that rates are forecast about as well.
    allowance = _TOLERATED_SHORTFALL if normalization == "none" else 0
    return one_step if unexplained <= multi.error + allowance else multi


def _best_multi_step(job: Job, judge: Judge) -> Candidate:
    candidates = []
    for model in multi_step.models(job, judge.survey, judge.horizon, job.forms):
        job.train(
            model, judge.survey.trials, f"Trying {model.dynamics} dynamics", min(job.max_iter, _TRIAL_ITERATIONS)
        )
        judge.own_filter = model.observation
        plan = Plan("standard" if job.normalize else "none", model.dynamics, judge.horizon, job.l2)
        candidates.append(Candidate(plan, model, 1 - judge.score(model, [judge.horizon])[0].r2))
    return min(candidates, key=lambda found: found.error + _MARGIN * (found.plan.dynamics != "rate"))


def _best_one_step(job: Job, judge: Judge, normalization: str, tunes_l2: bool) -> Candidate:
    best = None
    for form in job.forms:
        found = _try(job, judge, Plan(normalization, form, None, job.l2), best)
        best = found if best is None or found.error < best.error else best
    assert best is not None
    if not tunes_l2 or job.l2 != "auto" or hape_of(best.model).loss_name == "adaptive":
        return best
    # Walk from the paper's l2 in whichever direction lowers the error.
    start, best = best, best._replace(plan=best.plan._replace(l2=PAPER_L2))
    for factor in (_L2_FACTOR, 1 / _L2_FACTOR):
        for steps in range(1, _L2_TRIALS):
            found = _try(job, judge, best.plan._replace(l2=PAPER_L2 * factor**steps), best)
            if found.error > 0.998 * best.error:
                break
            best = found
        if best.model is not start.model:
            break
    return best


def _try(job: Job, judge: Judge, plan: Plan, leader: Candidate | None) -> Candidate:
    model = plan.build(job, judge.survey, tol=max(job.tol or 0, _TRIAL_TOLERANCE))
    callbacks = []
    if leader is not None:
        hape_of(model).covariance = hape_of(leader.model).optimizer.hessian.covariance
        callbacks.append(_GiveUp(judge, _HOPELESS * leader.error))
    iterations = min(job.max_iter, _TRIAL_ITERATIONS)
    job.train(model, judge.survey.trials, f"Trying {plan.dynamics} dynamics", iterations, callbacks)
    return Candidate(plan._replace(alpha_guess=model.network.alpha), model, judge.one_step_error(model))


class _GiveUp(L.Callback):
    """Stops a trial fit whose error is far above the leader's and no longer falls fast."""

    def __init__(self, judge: Judge, hopeless: float) -> None:
        self.judge, self.hopeless = judge, hopeless
        self.previous = float("inf")

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        if trainer.current_epoch > 0:
            error = self.judge.one_step_error(pl_module)
            # Five more iterations at the present pace would still not get there.
            trainer.should_stop |= error * (error / self.previous) ** 5 > self.hopeless
            self.previous = error
