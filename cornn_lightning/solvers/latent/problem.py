"""The joint fit, round by round: new noise levels and priors from the evidence, then a few steps of L-BFGS."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.descent import Descent
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.products import rough_linear, row_dot
from cornn_lightning.solvers.latent import light, sessions
from cornn_lightning.solvers.latent.evidence import Evidence, evidence_of
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.preconditioner import Preconditioner
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import LIGHT, POOLED, Form, Levels, Unknowns

ITERATIONS, _CONSTRAINED_STEPS = 8, 3
_FASTEST_FALL = 0.4  # of a variance in one round; the fit must keep up with its objective
_LEAST_VARIANCE = 1e-8
_EARLIER_STEPS = 100  # for so many a history's noise levels count at most: they include its weights' errors
_LEAST_FIRST_STEP = 1e-5  # of the measurement's variance; below it the evidence is lost to rounding
# Of each constant. Uncertain weights saturate less, and a free gain would grow to make up for it.
_FIRST_SPREADS = (0.3, 0.02, 0.02, 0.1, 0.02)
_STATE = ("noise_variance", "prior", "directions", "weight_error")


class Problem:
    """A table, the unknowns for it, and what the evidence says of the noise.

    Args:
        table: The recording.
        form: The model.
        start: The unknowns.
        noise_variance: Of each neuron's samples; for counts, at its mean rate.
        prior: The precision of a weight. By default, half of what the start's weights suggest.
        history: Earlier frames, for an update.
        known: Those of the :class:`Levels` that are known. The step's variance is else that of the start's errors.

    Attributes:
        directions: How many directions of a neuron's weights the data set.
        share: That of the table in the frames, where the history counts its own.
        weight_volume: For each neuron, the derivative by ``log(alpha)`` of what integrating the weights out adds.
        weight_error: The errors of the weights as more process noise, at full slope, over the noise that there is.
    """

    snapshot: Snapshot
    weight_volume: Tensor

    def __init__(
        self,
        table: Table,
        form: Form,
        start: Unknowns,
        noise_variance: Tensor,
        prior: float | None = None,
        history: dict[str, Any] | None = None,
        **known: Any,
    ) -> None:
        self.table, self.form, self.history = table, form, history
        self.noise_variance = noise_variance.clamp(min=_LEAST_VARIANCE)
        self.directions = self.value = self.weight_error = 0.0
        self.share = table.n_steps / (table.n_steps + (history or {}).get("n_frames", 0) / table.bin)
        self.prior = prior or start.weights.shape[1] / max(2 * _mean_size(start), 0.02)
        none, precisions = noise_variance.new_zeros(0, 3), noise_variance.new_tensor(_FIRST_SPREADS) ** -2
        self.levels = levels = Levels(self.noise_variance, 1 / self.noise_variance, precisions, none, none)
        if table.light is not None:
            start = light.with_gains(start, levels)
        vars(levels).update(known)
        self.session_noise = sessions.relative_noise(table)
        self.restart(start)
        if "step_variance" not in known:
            error = self.objective.step_error.steps(self.at).error
            own = table.total(error.square_()) / table.n_steps
            levels.step_variance = own.median().expand_as(own)
        levels.step_variance = levels.step_variance.clamp(min=_LEAST_VARIANCE)

    def restart(self, start: Unknowns) -> None:
        """Go on from these unknowns, whose shapes may be new."""
        self.point, self.descent = start.flat(), Descent()
        self._prepared: Preconditioner | None = None
        self.objective = Objective(self.table, self.form, self.levels, start, self.history)

    @property
    def at(self) -> Unknowns:
        return self.objective.split(self.point)

    @cached_property
    def evidence(self) -> Evidence:
        """At the snapshot, for the levels when it was first asked for: it costs as much as several steps."""
        return evidence_of(self.objective, self.snapshot)

    @property
    def loss_scale(self) -> Tensor:
        """For each neuron, the factor from the paper's loss per frame to this objective."""
        return self.table.n_steps / self.share * self.at.sensitivity.square() / self.levels.step_variance

    @property
    def ridge(self) -> float:
        """The typical precision of a weight, whether l2 was given or not."""
        return self.prior if self.form.l2 is None else self.form.l2 * float(self.loss_scale.median())

    def free_rates(self) -> None:
        """Raise the process noise until the rates are free enough to move far from a rough start."""
        self.levels.step_variance = self.levels.step_variance.maximum(_LEAST_FIRST_STEP * self.noise_variance)
        self.look()
        self._prepared = self.prepare()
        for _ in range(20):
            lack = 2 * self.directions / max(self.table.n_steps * float(self.evidence.step_freedom.mean()), 1e-9)
            if lack < 1:
                break
            # The freedom grows no faster than the noise, so this many doublings are needed at least.
            factor = 2 ** min(max(math.frexp(lack)[1] - 1, 1), 4)
            self.levels.step_variance, self._prepared = factor * self.levels.step_variance, None
            self.evidence = evidence_of(self.objective, self.snapshot)

    def settle_rates(self, iterations: int) -> None:
        """Fit the rates and the other time courses alone."""
        objective = Objective(self.table, Form(self.form.bias, True, learns_weights=False), self.levels, self.at)
        self.look(objective)
        preconditioner = Preconditioner(objective, self.snapshot)
        self.point, self.value = Descent().run(objective, self.point, preconditioner, iterations, objective.dot)

    def find_rates(self, iterations: int) -> None:
        """The same from a rough start. The slopes and the course of bleaching are renewed on the way."""
        for _ in range(2 if self.levels.drift_variance is None else 3):
            self.settle_rates(iterations)
            self.follow_bleaching(self.objective.misfit.traces(self.at).drift)

    def follow_bleaching(self, drift: Tensor | None) -> None:
        """Let the gains vary with the population's mean drift."""
        self.levels.bleaching = None
        if drift is not None and self.levels.drift_variance is not None:
            course = drift.mean(0, keepdim=True)
            centre = self.table.ranks.mean(course[:, self.table.columns].mean())
            spread = self.table.ranks.mean((course - centre)[:, self.table.columns].square().mean()).sqrt()
            self.levels.bleaching = (course - centre) / spread.clamp(min=1e-12)

    def improve(self, is_frozen: bool = False, iterations: int = ITERATIONS) -> None:
        """Steps on all the unknowns, after :meth:`look`. If it ``is_frozen``, the objective stays as it was."""
        objective, prepared, self._prepared = self.objective, self._prepared, None
        is_frozen = is_frozen and isinstance(self.levels.weight_ridge, Tensor)  # earlier checkpoints lack it
        preconditioner = Preconditioner(objective, self.snapshot) if is_frozen else prepared or self.prepare()
        iterations *= 1 if self.table.present is None else 3  # absent rates settle slowly
        self.point, self.value = self.descent.run(objective, self.point, preconditioner, iterations, objective.dot)

    def improve_within(self, rule: ProximalADMM) -> None:
        """The same under constraints: HAPE's ADMM steps on the weights, and then the rates follow."""
        # A history's weights have paid for its share of a penalty.
        preconditioner, weights, scale = self.prepare(), self.at.weights, self.share * self.loss_scale
        ridge, width = float((preconditioner.ridge / preconditioner.curvature).median()), weights.shape[1]
        gram = preconditioner.gram(self.snapshot)[:width, :width].double()
        hessian = SharedHessian(gram, ridge, has_bias=True, dtype=weights.dtype, zero_diagonal=False)
        rule.last = {"scale": preconditioner.curvature / scale} | rule.last
        rule.forget(same_hessian=False)
        for _ in range(_CONSTRAINED_STEPS):
            gradient = self.objective.split(self.objective(self.point)[1]).weights
            weights.copy_(rule.step(weights.clone(), gradient / scale, hessian, 1.0).weights)
            weights[:, -1] *= self.form.bias
        self.settle_rates(ITERATIONS)

    def look(self, objective: Objective | None = None) -> None:
        """Take a snapshot of the present point, and weigh the samples by what it expects of them."""
        objective, table, levels = objective or self.objective, self.table, self.levels
        objective.misfit.refresh()
        vars(self).pop("evidence", None)
        self.snapshot, self._prepared, relative = Snapshot(objective, self.at), None, self.session_noise
        if table.measurement.has_varying_noise:
            above_zero = table.recorded - table.zero
            expected = self.snapshot.traces.residual + above_zero
            relative = relative * table.measurement.relative_variance(expected, table.mean(above_zero))
        if isinstance(relative, Tensor):
            levels.precision = 1 / (self.noise_variance * relative)
            objective.misfit.refresh()

    def prepare(self) -> Preconditioner:
        """Bring the priors' terms up to date with the snapshot and the levels, and give a preconditioner."""
        levels, snapshot, at, n_steps = self.levels, self.snapshot, self.at, self.table.n_steps
        self.objective.misfit.refresh()
        evidence = self.evidence
        prior = self.prior if self.form.l2 is None else self.form.l2 * self.loss_scale
        recurrent, by_weights = at.weights[:, : len(at.weights)], n_steps * evidence.by_jacobian * snapshot.slopes
        levels.weight_ridge = n_steps * evidence.weight_curvature * snapshot.slopes.square().mean(1, keepdim=True)
        levels.ridge, levels.uncertainty = prior, evidence.uncertainty
        levels.weight_slope = by_weights - levels.weight_ridge * recurrent * levels.uncertainty
        levels.alpha_ridge, levels.decay_slope = n_steps * evidence.alpha_curvature, n_steps * evidence.by_decay
        levels.alpha_slope = (
            -n_steps * evidence.by_jacobian.diagonal().unsqueeze(1) - levels.alpha_ridge * at.alpha
        )
        preconditioner = Preconditioner(self.objective, snapshot)
        informative = evidence.informative * self.table.presence
        if (history := self.objective.history) is not None:  # its curvature has the rates integrated out already
            informative = informative + (1 - informative) * history.curvature_at(at) / preconditioner.curvature
        information = informative * preconditioner.information
        directions = (information / (information + prior + 1e-30))[:, 1:].sum(1, keepdim=True)
        self.weight_volume = directions.minimum(prior * row_dot(at.weights[:, :-1], at.weights[:, :-1]))
        volume = self.weight_volume + row_dot(by_weights, recurrent)
        # The weights enter the log-determinant times the sensitivity. Where that lowers it, it is taken as linear.
        levels.sensitivity_ridge = volume.clamp(min=0) / at.sensitivity.square()
        levels.alpha_slope += volume.clamp(max=0) / at.alpha
        self.directions = float(directions.mean())
        # They add directions / freedom of its variance, and last for as many frames as the rates take to follow.
        slope = (snapshot.reach / at.sensitivity.square()).mean()
        freedom = n_steps / self.share * evidence.step_freedom.mean().square()
        self.weight_error = float(self.directions / (freedom * slope))
        return preconditioner

    def estimate_levels(self, with_correlation: bool) -> None:
        """MacKay's updates, after :meth:`look`: each sum of squares over the freedom that is left to it."""
        table, levels, residual = self.table, self.levels, self.snapshot.traces.residual
        evidence, directions = self.evidence, self.share * self.directions
        trust = max(self.share, table.n_steps / (table.n_steps + _EARLIER_STEPS))
        scores = levels.weigh_steps(self.snapshot.steps.error).mul_(levels.step_variance.sqrt())
        freedom = table.n_steps * evidence.step_freedom
        # Noise that leaves the rates less freedom than the weights have cannot be told from the weights' errors.
        least_change = min(max(directions / float(freedom.mean()), _FASTEST_FALL), 2)
        freedom = (freedom - evidence.informative * directions).maximum(freedom / 3)
        squares = table.ranks.total(row_dot(scores, self.snapshot.steps.error)) * levels.step_variance.sqrt()
        own = (squares / freedom).clamp(
            _FASTEST_FALL**2 * levels.step_variance, levels.step_variance / _FASTEST_FALL**4
        )
        if with_correlation and table.n_steps > len(scores):
            self._estimate_correlation(scores)
        estimate = (own * own.median()).sqrt().maximum(least_change * levels.step_variance)
        levels.step_variance = levels.step_variance.lerp(estimate, trust)

        before, left = (
            self.noise_variance,
            table.n_seen - table.n_columns * evidence.sample_freedom,
        )
        squares = before * table.ranks.total(row_dot(residual * levels.precision, residual))
        left = left.maximum(1e-3 * table.n_seen)
        # Where the rates take most of the freedom, the plain update creeps; Fisher scoring takes it further.
        change = (squares / left / before) ** (table.n_seen / left).clamp(max=2)
        self.noise_variance = before * change.clamp(_FASTEST_FALL, _FASTEST_FALL**-2) ** trust
        levels.precision = levels.precision * (before / self.noise_variance.clamp_(min=_LEAST_VARIANCE))
        self._estimate_priors()
        if table.light is not None and self.history is None:  # the gains of a history are pooled already
            light.pool_gains(self.at, levels, self.light_curvature())

    def light_curvature(self) -> Tensor:
        """``(neurons, 1)``: how well these frames set each gain of the stimulation."""
        share = self.table.n_steps * self.evidence.informative
        return share * self.snapshot.step_blocks[:, LIGHT, LIGHT, None] / self.levels.step_variance

    def _estimate_correlation(self, scores: Tensor) -> None:
        """A step of Fisher scoring on the correlation of the process noise. Entries within their error are 0."""
        evidence, n, inverse = self.evidence, len(scores), self.levels.inverse_correlation
        inverse = torch.eye(n).to(scores) if inverse is None else inverse
        deviation = evidence.step_precision.diagonal().sqrt()
        gram = self.table.ranks.total(rough_linear(scores, scores))
        gradient = _correlation(gram) * deviation.outer(deviation) - evidence.step_precision
        # Along the correlation's own axes, with one spectrum of noise for all, the information is diagonal.
        values, vectors = torch.linalg.eigh(inverse)
        noise = (1 / evidence.shown - 1 / inverse.diagonal().unsqueeze(1)).clamp(min=0).median(0).values
        shown = 1 / (1 / values.unsqueeze(1) + noise)
        information = shown * evidence.weights @ shown.T
        root = vectors * values.rsqrt()
        # Taken relative to the matrix and limited, the step keeps the matrix positive.
        sizes, axes = torch.linalg.eigh(vectors.T @ gradient @ vectors / information * values.outer(values).sqrt())
        estimate = _correlation(root @ (axes * (1 + sizes.clamp(-0.6, 1.5))) @ axes.T @ root.T)
        limit = 4 * math.log(n + 1) * (1 / information).mean() / self.table.n_steps
        estimate = (estimate * (1 - limit / estimate.square()).clamp(min=0)).nan_to_num().fill_diagonal_(1)
        self.levels.inverse_correlation = None
        if estimate.count_nonzero() > n:
            values, vectors = torch.linalg.eigh(estimate)
            self.levels.inverse_correlation = _correlation(vectors * values.clamp(min=0.1) @ vectors.T).inverse()

    def _estimate_priors(self) -> None:
        """The same updates for the spread of the weights and of the pooled constants."""
        levels, snapshot, constants = self.levels, self.snapshot, self.at.constants[:, POOLED]
        self.prior = min(max(self.directions, 1e-3) / max(_mean_size(self.at), 1e-12), 1e8)
        blocks = snapshot.step_blocks / levels.step_variance[..., None]
        blocks = blocks + snapshot.trace_blocks * self.evidence.precision[..., None]
        steps = self.table.n_steps / self.share
        known = steps * self.evidence.informative * blocks.diagonal(dim1=1, dim2=2)[:, POOLED]
        set_by_data = (known / (known + levels.constant_precision[POOLED])).sum(0).clamp(min=1e-3)
        spread = (constants - constants.mean(0)).square().sum(0) / set_by_data
        levels.constant_precision[POOLED] = 1 / spread.maximum(spread.new_tensor([0.05, 0.05, 0.01]) ** 2).clamp(
            max=1
        )

    def state_dict(self) -> dict[str, Any]:
        """All that the next round depends on."""
        return {name: getattr(self, name) for name in _STATE} | {
            "blocks": self.at.blocks,
            "levels": copy.deepcopy(vars(self.levels)),
            "descent": dict(vars(self.descent)),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _STATE})
        vars(self.levels).update(state["levels"])
        self.restart(self.at.with_blocks(state["blocks"]))
        vars(self.descent).update(state["descent"])


def _mean_size(at: Unknowns) -> float:
    return float(row_dot(at.weights[:, :-1], at.weights[:, :-1]).mean())


def _correlation(covariance: Tensor) -> Tensor:
    deviation = covariance.diagonal().sqrt().clamp(min=1e-15)
    return covariance / deviation.outer(deviation)
