"""An approximate inverse of the objective's Hessian, from its curvature averaged over time."""

from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, VARIANCE
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.drift import Drift
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.snapshot import UNABSORBED, Snapshot
from cornn_lightning.solvers.latent.table import KNOT_SPACING, blur_spectrum
from cornn_lightning.solvers.latent.terms.shared_signals import signal_spectrum
from cornn_lightning.solvers.latent.unknowns import DECAY, LIGHT, OFFSET, SPEED, Unknowns


class StateCurvature:
    """Of each neuron's states, as ``(neurons, frequencies)``.

    Attributes:
        downstream: What its targets' steps tell of a neuron's rate.
        stiffness: The curvature of the steps' term.
        response: The inverse curvature, with that of the samples.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot) -> None:
        table, levels, at = objective.table, objective.levels, snapshot.at
        self._table, self._kept, self.variance = table, at.kept, levels.step_variance
        if levels.inverse_correlation is not None:
            self.variance = self.variance / levels.inverse_correlation.diagonal().unsqueeze(1)
        self.downstream = at.weights[:, : len(at.weights)].square().T @ (snapshot.reach / self.variance)
        self.stiffness = table.leak_spectrum(at.alpha) / self.variance + snapshot.visibility * self.downstream
        self._pull = objective.misfit.mean_precision * snapshot.visibility.sqrt()
        shown = self._pull * snapshot.visibility.sqrt() * blur_spectrum(table.frequencies, at.kept)
        self.response = 1 / (self.stiffness + shown)

    @cached_property
    def absorbed(self) -> Tensor:
        """How far the states move to make up for what is added to a trace."""
        return self.response * self._pull * ((1 if self._kept is None else self._table.indicator(self._kept)) + 0j)


class Preconditioner:
    """Time courses frequency by frequency, and the weights by HAPE's shared Hessian.

    A neuron's constants are solved together with the scale of its weights, which saturation makes far softer than
    the shared Hessian says. The states move along with the indicator's decay, the drift and the artefacts, so
    as to leave the traces as they are.

    Attributes:
        curvature: Each neuron's factor on the shared Hessian.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot) -> None:
        table, levels, form, at = objective.table, objective.levels, objective.form, snapshot.at
        self.objective, self.decay_direction = objective, snapshot.decay_direction
        self.states = states = StateCurvature(objective, snapshot)
        variance, downstream, precision = states.variance, states.downstream, objective.misfit.mean_precision
        self.response, self.drift = states.response, None
        if len(at.artefacts) + len(at.hidden) or levels.drift_variance is not None:
            unabsorbed = precision * self.response * states.stiffness
            self._prepare_signals(snapshot, unabsorbed, snapshot.reach / variance)
        if levels.drift_variance is not None:
            knot = (table.frequencies * KNOT_SPACING / (2 * torch.pi)).sinc() ** 4  # the spectrum of one
            weights = (unabsorbed @ knot / knot.sum())[:, None] * table.seen
            self.drift = Drift(table, weights, levels.drift_variance, levels.drift_smoothness)

        history, self.ridge = objective.history, levels.ridge + levels.weight_ridge
        if form.learns_weights:
            self._prepare_weights(snapshot, table.n_steps * snapshot.reach / variance)

        blocks = snapshot.step_blocks / variance[..., None] + snapshot.rate_blocks * downstream[..., None]
        blocks = table.n_steps * (blocks + snapshot.trace_blocks * precision[..., None])
        diagonal = blocks.diagonal(dim1=1, dim2=2)
        diagonal[:, :-1] += levels.constant_precision
        diagonal[:, SPEED, None] += (
            levels.alpha_ridge * at.alpha_slope + torch.as_tensor(levels.alpha_slope).abs()
        ) * at.alpha_slope
        diagonal[:, DECAY, None] += torch.as_tensor(levels.decay_slope).abs() * at.constants[:, DECAY, None].exp()
        diagonal[:, OFFSET, None] += table.n_steps * downstream * (not form.bias)
        scales_weights = [1, 1, *[0] * (at.constants.shape[1] - 2), 1]
        diagonal += self.ridge * row_dot(at.weights, at.weights) * blocks.new_tensor(scales_weights)
        if history and form.learns_alpha:
            diagonal[:, SPEED, None] += history.speed_curvature(at)
        if history and table.light is not None:
            diagonal[:, LIGHT, None] += history.light_curvature / table.light_unit**2
        self.weights = at.weights.clone()
        free = torch.cat([objective.free_constants, blocks.new_tensor([form.learns_weights and history is None])])
        blocks = blocks * free.outer(free) + torch.diag_embed(1e-4 * diagonal + 1e-6)
        self.inverse_blocks = torch.linalg.inv(blocks) * free.outer(free)

    def _prepare_weights(self, snapshot: Snapshot, curvature: Tensor) -> None:
        history, n, (values, self.vectors) = self.objective.history, len(curvature), snapshot.axes
        self.curvature = curvature + history.curvature_at(snapshot.at) if history else curvature
        self.gains = (self.curvature * values + self.ridge).reciprocal_()
        # The exact step among those that leave a neuron's own weight alone is a projection along this.
        self.own: Tensor | None = None
        if not self.objective.form.self_connections:
            own = self._solve(torch.eye(n, len(self.vectors)).to(values))
            self.own = own / own.diagonal()[:, None]

    def _prepare_signals(self, snapshot: Snapshot, unabsorbed: Tensor, by_current: Tensor) -> None:
        """``unabsorbed`` is what the states' moving leaves of a trace's precision."""
        table, levels, at = self.objective.table, self.objective.levels, snapshot.at

        def covariance(loadings: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
            spectrum = signal_spectrum(table.frequencies, prior[:, VARIANCE, None], prior[:, KEPT, None])
            known = torch.einsum("nf,nab->fab", precision, loadings[:, :, None] * loadings[:, None])
            return torch.linalg.inv(known + torch.diag_embed(1 / spectrum.T)) + 0j

        self.loadings = at.artefact_loadings + 0j
        self.artefact_response = covariance(at.artefact_loadings, unabsorbed, levels.artefact_prior)
        self.hidden_response = covariance(at.hidden_loadings, by_current, levels.hidden_prior)
        if not (len(at.artefacts) and self.objective.form.learns_loadings):
            return
        self.courses = torch.fft.rfft(at.artefacts)
        products = (self.courses[:, None] * self.courses.conj()).real * (2 / table.length)
        precision = unabsorbed + UNABSORBED**2 * self.objective.misfit.mean_precision
        gram = table.ranks.total(torch.einsum("nf,abf->nab", precision, products))
        ridge = (0 * at.loadings + levels.loading_ridge)[:, : len(at.artefacts)]
        self.inverse_loadings = torch.linalg.inv(gram + torch.diag_embed(ridge + 1e-6))

    def _solve(self, gradient: Tensor) -> Tensor:
        """Each neuron scales the shared Hessian by its own curvature, and adds its own ridge."""
        along = linear(gradient, self.vectors.T)
        if along.shape == gradient.shape:
            step = linear(along.mul_(self.gains), self.vectors)
        else:  # beyond the span of the frames there is the ridge alone
            step = linear(along.mul_(self.gains - 1 / self.ridge), self.vectors).add_(gradient / self.ridge)
        if self.own is not None:
            step.addcmul_(step.diagonal()[:, None].clone(), self.own, value=-1).diagonal().zero_()
        return step

    def _solve_courses(self, by: Unknowns) -> None:
        table = self.objective.table

        def solved(response: Tensor, spectra: Tensor) -> Tensor:
            return (response @ spectra.T.unsqueeze(2))[..., 0].T

        if len(by.hidden):
            by.hidden.copy_(torch.fft.irfft(solved(self.hidden_response, torch.fft.rfft(by.hidden))))
        if not len(by.artefacts) and self.drift is None:
            table.filter(by.states, self.response, out=by.states)
            return
        states = torch.fft.rfft(by.states)
        by_added, added = self.states.absorbed * states, torch.zeros_like(states)
        if len(by.artefacts):
            artefacts = solved(self.artefact_response, torch.fft.rfft(by.artefacts) - self.loadings.T @ by_added)
            by.artefacts.copy_(torch.fft.irfft(artefacts))
            added.addmm_(self.loadings, artefacts)
        if len(by.artefacts) and self.objective.form.learns_loadings:
            by.artefact_loadings -= table.ranks.total((by_added @ self.courses.mH).real) * (2 / table.length)
            by.artefact_loadings.copy_((self.inverse_loadings @ by.artefact_loadings.unsqueeze(2))[..., 0])
            added.addmm_(by.artefact_loadings + 0j, self.courses)
        if self.drift is not None:
            added -= torch.fft.rfft(self.drift.solve(torch.fft.irfft(by_added)))
        states.mul_(self.response).addcmul_(self.states.absorbed.conj_physical(), added, value=-1)
        by.states.copy_(torch.fft.irfft(states))

    def __call__(self, gradient: Tensor) -> Tensor:
        by, form = self.objective.split(gradient), self.objective.form
        if self.decay_direction is not None:
            by.constants[:, DECAY, None] += self.objective.table.ranks.total(
                row_dot(by.states, self.decay_direction)
            )
        joint = torch.cat([by.constants, row_dot(by.weights, self.weights)], 1)
        joint = (self.inverse_blocks @ joint.unsqueeze(2))[..., 0]
        if (present := (table := self.objective.table).present) is None:
            self._solve_courses(by)
        else:  # nothing holds the state of an absent neuron but the steps
            absent = table.filter(by.states * (1 - present), 1 / self.states.stiffness)
            by.states.mul_(present)
            self._solve_courses(by)
            torch.lerp(absent, by.states, present, out=by.states)
        if form.learns_weights:
            width = by.weights.shape[1]
            step = self._solve(torch.cat([by.weights, by.hidden_loadings], 1)[:, : len(self.vectors)])
            by.weights.copy_(step[:, :width].addcmul_(joint[:, -1:], self.weights))
            by.hidden_loadings[:, : step.shape[1] - width] = step[:, width:]
        by.constants.copy_(joint[:, :-1])
        if self.decay_direction is not None:
            by.states.addcmul_(self.decay_direction, joint[:, DECAY, None])
        return gradient
