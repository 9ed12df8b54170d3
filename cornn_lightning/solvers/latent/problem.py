"""The joint fit, round by round: new noise levels and priors from the evidence, then a few steps of L-BFGS."""

import copy
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.descent import Descent
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.curvature import Preconditioner, Snapshot, Uncertainty
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import SPEED, Form, Levels, Unknowns

_ITERATIONS, _CONSTRAINED_STEPS = 8, 3
_FASTEST_FALL = 0.4  # of a variance in one round; the fit must keep up with its objective
_LEAST_VARIANCE = 1e-8
_FIRST_FREEDOM = 2.0
# Uncertain weights saturate less, and a free gain would grow to make up for it.
_UNIT_SPREAD = 0.02
_LEAST_SPEED_SPREAD, _FIRST_SPEED_SPREAD = 0.05, 0.3


class Problem:
    """A table, the unknowns for it, and what the evidence says of the noise.

    Args:
        table: The recording.
        form: The model.
        start: The unknowns.
        noise_variance: Of each neuron's samples; for counts, at its mean rate.
        step_variance: By default, that of the start's errors.
        prior: The precision of a weight. By default, half of what the start's weights suggest.
        history: Earlier frames, for an update.

    Attributes:
        directions: How many directions of a neuron's weights the data set.
    """

    snapshot: Snapshot
    uncertainty: Uncertainty

    def __init__(
        self,
        table: Table,
        form: Form,
        start: Unknowns,
        noise_variance: Tensor,
        step_variance: Tensor | None = None,
        prior: float | None = None,
        history: dict[str, Tensor] | None = None,
    ) -> None:
        self.table, self.noise_variance = table, noise_variance.clamp(min=_LEAST_VARIANCE)
        self.point, self.descent, self.directions, self.value = start.flat(), Descent(), 0.0, 0.0
        self.weight_error = 0.0
        self.prior = prior or start.weights.shape[1] / max(2 * _mean_size(start), 0.02)
        precisions = self.point.new_tensor([_FIRST_SPEED_SPREAD, _UNIT_SPREAD, _UNIT_SPREAD]) ** -2
        ones = torch.ones_like(noise_variance)
        self.levels = Levels(ones, 1 / self.noise_variance, 0 * ones, precisions, 0 * ones, 0 * ones)
        self.objective = Objective(table, form, self.levels, start, history)
        if step_variance is None:
            error = self.objective.step_error.steps(self.at).error
            step_variance = (row_dot(error, error) / table.n_steps).median().expand_as(ones)
        self.levels.step_variance = step_variance.clamp(min=_LEAST_VARIANCE)

    @property
    def at(self) -> Unknowns:
        return self.objective.split(self.point)

    @property
    def loss_scale(self) -> Tensor:
        """For each neuron, the factor from the paper's loss per frame to this objective."""
        return self.table.n_steps * self.at.sensitivity.square() / self.levels.step_variance

    def free_rates(self) -> None:
        """Raise the step noise until the rates are free enough to move far from a rough start."""
        self.prepare(learns_noise=False)
        for _ in range(20):
            if self.table.n_steps * self.uncertainty.followed.mean() > _FIRST_FREEDOM * self.directions:
                break
            self.levels.step_variance = 2 * self.levels.step_variance
            self.uncertainty = Uncertainty(self.objective, self.snapshot)

    def _weight_error(self) -> float:
        """The errors of the weights as more noise on a step, at full slope, over the noise that there is.

        They add ``directions / freedom`` of its variance, and last for as many frames as the rates take to follow.
        """
        followed, slope = self.uncertainty.followed.mean(), self.snapshot.reach / self.at.sensitivity.square()
        return float(self.directions / (self.table.n_steps * followed.square() * slope.mean()))

    def settle_rates(self, iterations: int) -> None:
        """Fit the rates alone."""
        whole, form = self.objective, self.objective.form
        self.objective = Objective(self.table, Form(form.bias, True, learns_weights=False), self.levels, self.at)
        self.point, self.value = Descent().run(self.objective, self.point, self.prepare(False), iterations)
        self.objective = whole

    def improve(self, learns_noise: bool) -> None:
        """One round on all the unknowns."""
        preconditioner = self.prepare(learns_noise)
        if self.objective.form.learns_indicator:
            direction = self.objective.split(vector := torch.zeros_like(self.point))
            direction.states.copy_(self.objective.misfit.indicator_direction(self.at))
            direction.indicator.fill_(1)
            preconditioner.add_direction(self.point, vector)
        self.point, self.value = self.descent.run(self.objective, self.point, preconditioner, _ITERATIONS)

    def improve_within(self, rule: ProximalADMM) -> None:
        """One round under constraints: HAPE's ADMM steps on the weights, and then the rates follow."""
        preconditioner, weights, scale = self.prepare(False), self.at.weights, self.loss_scale
        ridge = float((self.levels.ridge / preconditioner.curvature).median())
        hessian = SharedHessian(
            preconditioner.hessian.covariance, ridge, has_bias=True, dtype=weights.dtype, zero_diagonal=False
        )
        rule.last = {"scale": preconditioner.curvature / scale} | rule.last
        rule.forget(same_hessian=False)
        for _ in range(_CONSTRAINED_STEPS):
            gradient = self.objective.split(self.objective(self.point)[1]).weights
            weights.copy_(rule.step(weights.clone(), gradient / scale, hessian, 1.0).weights)
            weights[:, -1] *= self.objective.form.bias
        self.settle_rates(_ITERATIONS)

    def prepare(self, learns_noise: bool) -> Preconditioner:
        """Bring the levels up to date with the present point, and give a preconditioner for them."""
        objective, levels, at, table, n_steps = (
            self.objective,
            self.levels,
            self.at,
            self.table,
            self.table.n_steps,
        )
        self.snapshot = snapshot = Snapshot(objective, at)
        above_zero = table.recorded - table.zero
        relative = table.measurement.relative_variance(snapshot.misfit + above_zero, table.mean(above_zero))
        levels.precision = 1 / (self.noise_variance * relative)
        if learns_noise:
            uncertainty = Uncertainty(objective, snapshot)
            self._estimate_noise(snapshot, uncertainty, row_dot(snapshot.misfit / relative, snapshot.misfit))
            self._estimate_priors(snapshot, uncertainty)
            levels.precision = 1 / (self.noise_variance * relative)
        del snapshot.misfit

        self.uncertainty = uncertainty = Uncertainty(objective, snapshot)
        prior = self.prior if objective.form.l2 is None else objective.form.l2 * self.loss_scale
        # Stronger coupling lets the rates follow more of the noise, which the evidence counts against it.
        rate_volume = n_steps * uncertainty.by_strength * snapshot.reach
        levels.ridge, levels.alpha_slope = prior + rate_volume, n_steps / 2 * uncertainty.by_alpha
        levels.indicator_slope = -float(n_steps / 2 * uncertainty.by_kept * at.kept * at.indicator.exp().sum())
        preconditioner = Preconditioner(objective, snapshot, uncertainty)
        if objective.form.learns_weights:
            information = uncertainty.informative * preconditioner.information
            directions = (information / (information + prior + 1e-30))[:, 1:].sum(1, keepdim=True)
            sizes = row_dot(at.weights[:, :-1], at.weights[:, :-1])
            volume = directions.minimum(prior * sizes) + rate_volume * sizes
            levels.sensitivity_ridge, self.directions = volume / at.sensitivity.square(), float(directions.mean())
            self.weight_error = self._weight_error()
        return preconditioner

    def _estimate_noise(self, snapshot: Snapshot, uncertainty: Uncertainty, misfit_squares: Tensor) -> None:
        """MacKay's updates: each sum of squares over the freedom that the fit has left to it."""
        table, levels = self.table, self.levels
        freedom = table.n_steps * uncertainty.followed
        # Noise that leaves the rates less freedom than the weights have cannot be told from the weights' errors.
        least_change = min(max(self.directions / float(freedom.mean()), _FASTEST_FALL), 2)
        freedom = (freedom - uncertainty.informative * self.directions).maximum(freedom / 3)
        own = (snapshot.step_squares / freedom).clamp(min=_LEAST_VARIANCE)
        levels.step_variance = (own * own.median()).sqrt().maximum(least_change * levels.step_variance)
        left = (table.n_seen - len(table.columns) * uncertainty.followed).maximum(1e-3 * table.n_seen)
        least = (_FASTEST_FALL * self.noise_variance).clamp(min=_LEAST_VARIANCE)
        self.noise_variance = (misfit_squares / left).maximum(least)

    def _estimate_priors(self, snapshot: Snapshot, uncertainty: Uncertainty) -> None:
        """The same updates for the spread of the weights and of the time constants."""
        levels, speeds = self.levels, self.at.constants[:, SPEED]
        self.prior = min(max(self.directions, 1e-3) / max(_mean_size(self.at), 1e-12), 1e8)
        known = self.table.n_steps * snapshot.blocks[:, SPEED, SPEED] / levels.step_variance[:, 0]
        known *= uncertainty.informative
        set_by_data = (known / (known + levels.constant_precision[SPEED])).sum().clamp(min=1e-3)
        spread = (speeds - speeds.mean()).square().sum() / set_by_data
        levels.constant_precision[SPEED] = 1 / spread.clamp(_LEAST_SPEED_SPREAD**2, 1)

    def state_dict(self, resumable: bool = True) -> dict[str, Any]:
        """All that the next round depends on; unless it must be ``resumable``, without the past steps."""
        own = {
            name: getattr(self, name)
            for name in ("point", "noise_variance", "prior", "directions", "weight_error")
        }
        return own | {
            "levels": copy.deepcopy(vars(self.levels)),
            "descent": dict(vars(self.descent if resumable else Descent())),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self.levels).update(state["levels"])
        vars(self.descent).update(state["descent"])
        vars(self).update({name: value for name, value in state.items() if name not in ("levels", "descent")})


def _mean_size(at: Unknowns) -> float:
    return float(row_dot(at.weights[:, :-1], at.weights[:, :-1]).mean())
