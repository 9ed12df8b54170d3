"""A model as unknowns for a table, and the steps of L-BFGS on them while the noise levels and the priors stay."""

import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.descent import Descent
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent import light, sessions
from cornn_lightning.solvers.latent.evidence import Evidence, evidence_of
from cornn_lightning.solvers.latent.leverage import WeightEvidence
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.preconditioner import Preconditioner
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import LIGHT, POOLED, Form, Levels, Unknowns

ITERATIONS, _CONSTRAINED_STEPS = 8, 3
LEAST_VARIANCE = 1e-8
_NUGGET = 0.02  # of the variance that the process noise adds to a trace in a column
_USUAL_DISPERSION = 1.3  # the linearised evidence errs by so much even where the model is right
# Of each constant. Uncertain weights saturate less, and a free gain would grow to make up for it.
_FIRST_SPREADS = (0.3, 0.02, 0.02, 0.1, 0.5)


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
        share: That of the table in the frames, where the history counts its own.
        weight_volume: For each neuron, the derivative by ``log(alpha)`` of what integrating the weights out adds.
    """

    objective: Objective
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
        self.table, self.form, self.history, self.descent = table, form, history, Descent()
        self.noise_variance = noise_variance.clamp(min=LEAST_VARIANCE)
        self.share = table.n_steps / (table.n_steps + (history or {}).get("n_frames", 0) / table.bin)
        self.prior = prior or 1 / max(2 * float(start.weights[:, :-1].square().mean()), 0.02 / len(start.weights))
        none, precisions = noise_variance.new_zeros(0, 2), noise_variance.new_tensor(_FIRST_SPREADS) ** -2
        self.levels = levels = Levels(self.noise_variance, 1 / self.noise_variance, precisions, none, none)
        if table.light is not None:
            start = light.with_gains(start, levels)
        vars(levels).update(known)
        self.restart(start)
        if "step_variance" not in known:
            error = self.objective.step_error.steps(self.at).error
            own = table.total(error.square_()) / table.n_steps
            levels.step_variance = own.median().expand_as(own)
        levels.step_variance = levels.step_variance.clamp(min=LEAST_VARIANCE)

    def restart(self, start: Unknowns) -> None:
        """Go on from these unknowns, whose shapes may be new."""
        self.point, self.levels.bleaching = start.flat(), None
        if self.levels.drift_variance is not None and not self.table.measurement.counts:
            trend = self.table.trend()
            self.levels.bleaching = trend - self.table.ranks.mean(trend[:, self.table.columns].mean())
        self.objective = Objective(self.table, self.form, self.levels, start, self.history)

    @property
    def at(self) -> Unknowns:
        return self.objective.split(self.point)

    @property
    def terms(self) -> tuple[float | None, int, int]:
        """The smoothness of any drift, and how many artefacts and hidden inputs there are."""
        drift = None if self.levels.drift_variance is None else self.levels.drift_smoothness
        return drift, len(self.at.artefacts), len(self.at.hidden)

    @cached_property
    def evidence(self) -> Evidence:
        """At the snapshot, for the levels when it was first asked for: it costs as much as several steps."""
        return evidence_of(self.objective, self.snapshot)

    @cached_property
    def weights(self) -> WeightEvidence:
        """Likewise."""
        return WeightEvidence(self.objective, self.snapshot, self.evidence, self.ridge)

    def copy(self) -> "Problem":
        """With levels and a point of its own, and the same snapshot and evidence."""
        twin = copy.copy(self)
        twin.levels, twin.descent = copy.deepcopy(self.levels), copy.copy(self.descent)
        twin.table = self.table.less(0) if len(self.table.sessions) > 1 else self.table  # their units are refitted
        twin.restart(self.at)
        return twin

    @property
    def loss_scale(self) -> Tensor:
        """For each neuron, the factor from the paper's loss per frame to this objective."""
        return self.table.n_steps / self.share * self.at.sensitivity.square() / self.levels.step_variance

    @property
    def ridge(self) -> Tensor:
        """For each neuron, the precision of a weight, whether l2 was given or not."""
        scale, l2 = self.loss_scale, self.form.l2
        return torch.full_like(scale, self.prior) if l2 is None else (l2 * scale).clamp(min=1e-12)

    @property
    def least_noise(self) -> Tensor:
        """Below this variance the samples' noise changes no estimate, and would only make the objective stiff."""
        shown = 1 if self.at.kept is None else (1 - self.at.kept).square()
        return _NUGGET * shown * self.levels.step_variance

    @property
    def of_courses(self) -> Objective:
        """The objective of the rates and the other time courses alone."""
        return Objective(self.table, Form(self.form.bias, True, learns_weights=False), self.levels, self.at)

    def settle_rates(self, iterations: int) -> None:
        objective = self.of_courses
        preconditioner = Preconditioner(objective, Snapshot(objective, self.at))
        self.point = Descent().run(objective, self.point, preconditioner, iterations, objective.dot)

    def find_rates(self, iterations: int) -> None:
        """The same from a rough start. The slopes are renewed on the way."""
        for _ in range(2):
            self.weigh_samples()
            self.settle_rates(iterations)

    def improve(self, iterations: int = ITERATIONS) -> None:
        """Steps on all the unknowns, after :meth:`linearize`."""
        iterations *= 1 if self.table.present is None else 3  # absent rates settle slowly
        objective = self.objective
        self.point = self.descent.run(objective, self.point, self.prepare(), iterations, objective.dot)

    def improve_within(self, rule: ProximalADMM) -> None:
        """The same under constraints: HAPE's ADMM steps on the weights, and then the rates follow."""
        # A history's weights have paid for its share of a penalty.
        preconditioner, weights, scale = self.prepare(), self.at.weights, self.share * self.loss_scale
        ridge, width = float((preconditioner.ridge / preconditioner.curvature).median()), weights.shape[1]
        gram = self.snapshot.hessian[:width, :width].double()
        hessian = SharedHessian(gram, ridge, has_bias=True, dtype=weights.dtype, zero_diagonal=False)
        rule.last = {"scale": preconditioner.curvature / scale} | rule.last
        rule.forget(same_hessian=False)
        for _ in range(_CONSTRAINED_STEPS):
            gradient = self.objective.split(self.objective(self.point)[1]).weights
            weights.copy_(rule.step(weights.clone(), gradient / scale, hessian, 1.0).weights)
            weights[:, -1] *= self.form.bias
        self.settle_rates(ITERATIONS)

    def linearize(self, keeps_evidence: bool = False) -> None:
        """Take a snapshot of the present point."""
        self.objective.misfit.refresh()
        for name in () if keeps_evidence else ("evidence", "weights"):
            vars(self).pop(name, None)
        self.snapshot = Snapshot(self.objective, self.at)

    def weigh_samples(self) -> Tensor | float:
        """Give each sample the precision that its session and the present point suggest; and return its factor."""
        table, relative = self.table, sessions.relative_noise(self.table)
        if table.measurement.has_varying_noise:
            above_zero = table.recorded - table.zero
            expected = self.objective.misfit.traces(self.at).residual + above_zero
            relative = relative * table.measurement.relative_variance(expected, table.mean(above_zero))
        self.levels.precision = 1 / (self.noise_variance * relative)
        self.objective.misfit.refresh()
        return relative

    def prepare(self) -> Preconditioner:
        """Bring the priors' terms up to date with the snapshot and the levels, and give a preconditioner."""
        levels, snapshot, at, n_steps = self.levels, self.snapshot, self.at, self.table.n_steps
        self.objective.misfit.refresh()
        evidence, prior = self.evidence, self.ridge
        recurrent, by_weights = at.weights[:, : len(at.weights)], n_steps * evidence.by_jacobian * snapshot.slopes
        levels.weight_ridge = n_steps * evidence.weight_curvature * snapshot.slopes.square().mean(1, keepdim=True)
        levels.ridge, levels.uncertainty = prior, evidence.uncertainty
        levels.weight_slope = by_weights - levels.weight_ridge * recurrent * levels.uncertainty
        levels.alpha_ridge, levels.decay_slope = n_steps * evidence.alpha_curvature, n_steps * evidence.by_decay
        levels.alpha_slope = -n_steps * evidence.by_jacobian.diagonal()[:, None] - levels.alpha_ridge * at.alpha
        if self.at.loadings.numel():
            slope, levels.loading_ridge = n_steps * evidence.summed(evidence.linearized.by_loadings(at, levels))
            levels.loading_slope = slope - levels.loading_ridge * self.at.loadings
        preconditioner, directions = Preconditioner(self.objective, snapshot), self.weights.set_by_data
        self.weight_volume = directions.minimum(prior * row_dot(at.weights[:, :-1], at.weights[:, :-1]))
        volume = self.weight_volume + row_dot(by_weights, recurrent)
        # The weights enter the log-determinant times the sensitivity. Where that lowers it, it is taken as linear.
        levels.sensitivity_ridge = volume.clamp(min=0) / at.sensitivity.square()
        levels.alpha_slope += volume.clamp(max=0) / at.alpha
        return preconditioner

    @property
    def weight_error(self) -> float:
        """The errors of the weights as more process noise, at full slope, over the noise that there is."""
        # They add directions / dof of its variance, and last for as many frames as the rates take to follow.
        slope = (self.snapshot.reach / self.at.sensitivity.square()).mean()
        dof = self.table.n_steps / self.share * self.evidence.step_dof.mean().square()
        return float(self.weights.directions / (dof * slope))

    def overdispersion(self) -> float:
        """How many times more the weights' gradient varies than the model says, since the steps' errors last."""
        evidence, bands, left = self.evidence, self.table.bands, self.weights.left
        power = bands.power(self.levels.weigh_steps(self.snapshot.steps.error))
        noise = evidence.at(evidence.step_noise, bands.frequencies) / evidence.beside_drift(bands.frequencies)
        ratio, used = power * noise / left, (1 - left) * bands.counts
        ratio = row_dot(ratio, used)[:, 0] / used.sum(1) / (ratio @ bands.counts / bands.counts.sum())
        return max(float(ratio.nanmedian().nan_to_num(1)) / _USUAL_DISPERSION, 1)

    def light_curvature(self) -> Tensor:
        """``(neurons, 1)``: how well these frames set each gain of the stimulation."""
        share = self.table.n_steps * self.evidence.informative
        return share * self.snapshot.step_blocks[:, LIGHT, LIGHT, None] / self.levels.step_variance

    @property
    def constant_information(self) -> Tensor:
        """The same for the pooled constants."""
        snapshot, evidence = self.snapshot, self.evidence
        blocks = snapshot.step_blocks / self.levels.step_variance[..., None]
        blocks = blocks + snapshot.trace_blocks * evidence.precision[..., None]
        return self.table.n_steps / self.share * evidence.informative * blocks.diagonal(dim1=1, dim2=2)[:, POOLED]
