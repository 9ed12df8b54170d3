"""An approximate inverse of the objective's Hessian, from its curvature averaged over time."""

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, RIDGE, VARIANCE
from cornn_lightning.optim.hessian import rounding_floor
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.spectra import principal_axes
from cornn_lightning.solvers.latent.table import blur_spectrum
from cornn_lightning.solvers.latent.terms.shared_signals import signal_spectrum
from cornn_lightning.solvers.latent.unknowns import DECAY, LIGHT, OFFSET, SPEED, Unknowns


class Preconditioner:
    """Time courses frequency by frequency, and the weights by HAPE's shared Hessian.

    A neuron's constants are solved together with the scale of its weights, which saturation makes far softer than
    the shared Hessian says. The states move along with the indicator's decay and with the artefacts, so as to
    leave the traces as they are.

    Attributes:
        response: ``(neurons, frequencies)``: the inverse curvature of the states.
        curvature: Each neuron's factor on the shared Hessian.
        information: ``(neurons, directions)``: each neuron's factor times its eigenvalues.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot) -> None:
        table, levels, form, at = objective.table, objective.levels, objective.form, snapshot.at
        self.objective, self.decay_direction, n = objective, snapshot.decay_direction, len(at.weights)
        variance, precision = levels.step_variance, objective.misfit.mean_precision
        if levels.inverse_correlation is not None:
            variance = variance / levels.inverse_correlation.diagonal().unsqueeze(1)
        # What its targets' steps tell of a neuron's rate.
        downstream = at.weights[:, :n].square().T @ (snapshot.reach / variance)
        seen = precision.expand(-1, len(table.frequencies))
        if levels.drift_variance is not None:
            seen = 1 / (
                1 / precision + drift_spectrum(table.frequencies, levels.drift_variance, levels.drift_smoothness)
            )
        shown = snapshot.visibility * seen * blur_spectrum(table.frequencies, at.kept)
        self.response = 1 / (table.leak_spectrum(at.alpha) / variance + snapshot.visibility * downstream + shown)
        if table.present is not None:
            self.absent_response = 1 / (
                table.leak_spectrum(at.alpha) / variance + snapshot.visibility * downstream
            )
        if len(at.artefacts) + len(at.hidden):
            self._prepare_signals(snapshot, seen, seen * (1 - shown * self.response), snapshot.reach / variance)

        history, self.ridge = objective.history, levels.ridge + levels.weight_ridge
        if form.learns_weights:
            self._prepare_weights(snapshot, table.n_steps * snapshot.reach / variance)

        blocks = snapshot.step_blocks / variance[..., None] + snapshot.rate_blocks * downstream[..., None]
        blocks = table.n_steps * (blocks + snapshot.trace_blocks * precision[..., None])
        diagonal = blocks.diagonal(dim1=1, dim2=2)
        diagonal[:, :-1] += levels.constant_precision
        diagonal[:, :1] += levels.alpha_ridge * at.alpha_slope.square()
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
        table, history, n = self.objective.table, self.objective.history, len(curvature)
        self.curvature = curvature + history.curvature_at(snapshot.at) if history else curvature
        if table.length < n and not history and table.ranks.size == 1:  # within the span of the frames
            values, self.vectors = principal_axes(snapshot.regressors() / table.n_steps**0.5)
        else:
            values, self.vectors = torch.linalg.eigh(gram := self.gram(snapshot))
            values.clamp_(min=rounding_floor(gram, values.dtype))
        self.information = self.curvature * values
        self.gains = (self.information + self.ridge).reciprocal_()
        # The exact step among those that leave a neuron's own weight alone is a projection along this.
        self.own: Tensor | None = None
        if not self.objective.form.self_connections:
            own = self._solve(torch.eye(n, len(self.vectors)).to(values))
            self.own = own / own.diagonal()[:, None]

    def gram(self, snapshot: Snapshot) -> Tensor:
        """The shared Hessian."""
        history = self.objective.history
        share = history.curvature_at(snapshot.at).mean() / self.curvature.mean() if history else 0
        return snapshot.gram.lerp(history.gram, share) if history else snapshot.gram

    def _prepare_signals(self, snapshot: Snapshot, seen: Tensor, unabsorbed: Tensor, by_current: Tensor) -> None:
        """``seen`` is the precision of a trace, and ``unabsorbed`` what the states' moving leaves of it."""
        table, levels, at = self.objective.table, self.objective.levels, snapshot.at

        def covariance(loadings: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
            spectrum = signal_spectrum(table.frequencies, prior[:, VARIANCE, None], prior[:, KEPT, None])
            known = torch.einsum("nf,nab->fab", precision, loadings[:, :, None] * loadings[:, None])
            return torch.linalg.inv(known + torch.diag_embed(1 / spectrum.T)) + 0j

        self.loadings = at.artefact_loadings + 0j
        self.artefact_response = covariance(at.artefact_loadings, unabsorbed, levels.artefact_prior)
        self.hidden_response = covariance(at.hidden_loadings, by_current, levels.hidden_prior)
        if len(at.artefacts):
            transfer = 1 if at.kept is None else table.indicator(at.kept)
            self.absorbed = self.response * seen * snapshot.visibility.sqrt() * (transfer + 0j)
        gram = table.ranks.total(at.artefacts @ at.artefacts.T) * seen.mean(1)[:, None, None]
        self.inverse_loadings = torch.linalg.inv(gram + torch.diag(levels.artefact_prior[:, RIDGE] + 1e-6))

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
        if not len(by.artefacts):
            table.filter(by.states, self.response, out=by.states)
            return
        states = torch.fft.rfft(by.states)
        artefacts = solved(
            self.artefact_response, torch.fft.rfft(by.artefacts) - self.loadings.T @ (self.absorbed * states)
        )
        states.mul_(self.response).addcmul_(self.absorbed.conj_physical(), self.loadings @ artefacts, value=-1)
        by.states.copy_(torch.fft.irfft(states))
        by.artefacts.copy_(torch.fft.irfft(artefacts))
        by.artefact_loadings.copy_((self.inverse_loadings @ by.artefact_loadings.unsqueeze(2))[..., 0])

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
            absent = table.filter(by.states * (1 - present), self.absent_response)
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
