"""What is left uncertain once the rates are fitted, from the model linearised about them.

At the frequency ``w``, with the Jacobian ``J`` and ``B = exp(iw) - J``, the errors of steps between recorded
frames have the covariance ``M = Q + B R B*``. ``Q`` is the process noise, and ``R`` the measurement noise and the
drift as they would show in the state. Integrating the rates out adds ``steps / 2`` times the mean of ``log det M``
to the objective (Whittle's likelihood), and all that follows is a derivative of that.
"""

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.jacobian import jacobian_of
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.signals import Linearized
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import blur_spectrum

_FREQUENCIES, _DAMPING = 6, 3
_SUMMED = ("log_determinant", "sample_dof", "step_dof", "step_precision", "shown", "by_jacobian")
_SUMMED_TOO = ("by_decay", "weight_curvature", "alpha_curvature", "uncertainty")


class Evidence:
    """Spectra are ``(neurons, frequencies)``, and the rest are means over them, with a row for each neuron.

    Attributes:
        precision: Of a sample, with missing ones counted as 0.
        sample_dof: The share of the samples' degrees of freedom that goes into the rates and the drift.
        step_dof: The share of the process noise that the recording shows.
        informative: One number: the share of a change of the drive that the rates cannot absorb.
        step_precision: The mean of ``M^-1``, in units of the process noise.
        shown: The spectrum of its diagonal.
        trace_noise: The spectrum against which anything that is added to a trace must show.
        step_noise: The same for anything that is added to a step. Both leave out the drift.
        log_determinant: Of the Hessian by the rates and the drift, per step.
        in_samples: The spectrum of the share of the errors that is measurement noise.
        by_jacobian: The derivative, per step, of half the log-determinant.
        by_decay: The same by the indicator's ``dt / tau``.
        weight_curvature: About its second derivative by an entry of a row of the Jacobian.
        alpha_curvature: The same for the diagonal.
        uncertainty: ``(neurons,)``: the factor on ``weight_curvature`` for each column. It is larger for
            the neurons whose rates are less certain than most.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot, present: Tensor | None = None) -> None:
        levels, at, variance = objective.levels, snapshot.at, objective.levels.step_variance
        # An all-pass warp crowds the nodes where the leak acts, and keeps the midpoint rule's fast convergence.
        warp = (at.alpha.median() / 2).sqrt().clamp(min=0.15)
        tangent = ((torch.arange(_FREQUENCIES).to(variance) + 0.5) * torch.pi / (2 * _FREQUENCIES)).tan()
        self.frequencies, weights = 2 * (warp * tangent).atan(), (1 + tangent**2) / (1 + (warp * tangent) ** 2)
        self.weights = weights / weights.sum()
        self.precision = objective.misfit.mean_precision
        self._drift = levels.drift_variance, levels.drift_smoothness
        drift = self.drift(self.frequencies)
        total = 1 / self.precision + drift
        noise = total / (snapshot.visibility * blur_spectrum(self.frequencies, at.kept))
        # An absent neuron is one behind noise that hides all its activity. With more, rounding would spoil M^-1.
        absent_noise, table = variance * (30 / at.alpha.square()).clamp(max=1e4), objective.table
        if table.present is not None:
            noise = noise.where(table.total(table.seen) > 0, absent_noise)
        if present is not None:
            noise = (noise / present).minimum(noise.maximum(absent_noise))
        # In units of each neuron's process noise.
        deviation, n = variance.sqrt(), len(variance)
        coupling = snapshot.slopes * at.weights[:, :n] * (deviation.T / deviation)
        correlation = None if levels.inverse_correlation is None else levels.inverse_correlation.inverse()
        jacobian = jacobian_of(1 - at.alpha[:, 0], coupling, correlation, self.mean(noise / variance)[:, 0])
        turn, level = (1j * self.frequencies).exp()[:, None, None], (noise / variance).T
        inverse, volume = jacobian.inverse(turn, level)
        transfer = torch.ones_like(turn) if at.kept is None else (1 - at.kept) / (1 - at.kept / turn)
        to_state = 1 / (deviation * snapshot.visibility.sqrt() * transfer)
        to_step = (snapshot.reach.sqrt() / deviation).expand_as(to_state)
        self.linearized = Linearized(turn, jacobian.matrix, inverse, to_state, to_step)
        by_signals: Tensor | float = 0.0
        if at.loadings.numel():
            weighted, covariance, added = self.linearized.posterior(at, levels)
            weighted, effects = weighted @ covariance, weighted
            inverse, volume = inverse.baddbmm(weighted, effects.mH, alpha=-1), volume + added
            by_signals = (weighted[..., : len(at.artefacts)] @ (to_state * at.artefact_loadings).mH).real
        self.log_determinant = self.weights.double() @ (volume - noise.double().log().sum(0))
        # Of M^-1 B only the real part is needed, and of B* M^-1 B the diagonal.
        real = inverse.real.contiguous()
        turned = (turn.real * real).addcmul_(inverse.imag, turn.imag, value=-1)
        gain, self.shown = turned - jacobian.after(real), real.diagonal(dim1=1, dim2=2).T.clone()
        left = self.shown - turned.add_(gain).mul_(jacobian.matrix).sum(1).T
        left = (level.T * left).clamp(1e-6, 1 - 1e-6)
        self.step_precision = self.summed(real)
        self.by_jacobian = self.summed(gain.mul_(level.unsqueeze(1)).add_(by_signals)) * -(deviation.T / deviation)
        posterior = noise * (1 - left)
        # A curvature that rounding made negative would leave the objective without a minimum.
        self.weight_curvature = (self.mean(posterior.mean(0) * self.shown) / variance).clamp_(min=0)
        uncertainty = self.mean(posterior * self.shown.mean(0))[:, 0]
        # Too large a curvature leaves the optimum where it is, and too small a one makes the rounds swing.
        self.uncertainty = _DAMPING * (uncertainty / uncertainty.mean().clamp(min=1e-30)).clamp(min=1)
        covariance = torch.eye(n, device=variance.device) if correlation is None else correlation
        self.step_dof = (self.step_precision * covariance).sum(1, keepdim=True)
        self.in_samples = left / (total * self.precision)
        self.sample_dof = self.mean(1 - self.in_samples)
        self.trace_noise = (total / left - drift).maximum(1 / self.precision)
        # The drift is slower than these few frequencies can show, so its part is summed over the bands.
        beside, bands = self.beside_drift(self.frequencies), table.bands
        self.log_determinant += self.mean((total * self.precision * beside).log()).sum()
        self.log_determinant -= (self.beside_drift(bands.frequencies).log() @ bands.counts).sum() / table.n_steps
        self.step_noise = variance / self.shown * beside
        leak = at.alpha.square() + 4 * (1 - at.alpha) * (self.frequencies / 2).sin().square()
        share = self.shown * self.step_dof / self.mean(self.shown)
        self.informative = float((self.mean(share / leak) / self.mean(1 / leak)).mean()) / 2
        self.alpha_curvature = self.mean(noise * (1 - left) / self.step_noise).clamp_(min=0)
        self.by_decay: Tensor | float = 0.0
        if (kept := at.kept) is not None:
            cosines = self.frequencies.cos()
            by_kept = (cosines - kept) / (1 + kept.square() - 2 * kept * cosines) - 1 / (1 - kept)
            self.by_decay = -kept * self.mean((1 - left) * by_kept)

    def mean(self, spectrum: Tensor) -> Tensor:
        return spectrum @ self.weights.unsqueeze(1)

    def summed(self, values: Tensor) -> Tensor:
        """The same mean, where the frequency is the first axis."""
        return torch.tensordot(self.weights, values, 1)

    def at(self, spectrum: Tensor, frequencies: Tensor) -> Tensor:
        """A positive spectrum at other frequencies."""
        return (spectrum.clamp(min=1e-30).log() @ self.interpolation(frequencies)).exp()

    def interpolation(self, frequencies: Tensor) -> Tensor:
        """The weights of the two nearest nodes, by the logarithm of the frequency; ``(nodes, frequencies)``."""
        nodes, wanted = self.frequencies.log(), frequencies.log()
        above = torch.searchsorted(nodes, wanted).clamp(1, len(nodes) - 1)
        share = ((wanted - nodes[above - 1]) / nodes.diff()[above - 1]).clamp(0, 1)
        identity = torch.eye(len(nodes)).to(nodes)
        return identity[:, above - 1].lerp(identity[:, above], share)

    def drift(self, frequencies: Tensor) -> Tensor:
        variance, smoothness = self._drift
        return drift_spectrum(frequencies, 0 * self.precision if variance is None else variance, smoothness)

    def beside_drift(self, frequencies: Tensor) -> Tensor:
        """The share of a trace's errors that is not drift."""
        return 1 / (1 + self.drift(frequencies) / self.at(self.trace_noise, frequencies))


def evidence_of(objective: Objective, snapshot: Snapshot) -> Evidence:
    """Where neurons are absent, the log-determinant is a sum over stretches that each have their own.

    Without it an absent neuron would be a free input, and its weights would grow until it fitted the others'
    noise.
    """
    whole, table = Evidence(objective, snapshot), objective.table
    if table.present is None:
        return whole
    patterns, shares = table.patterns
    parts = [Evidence(objective, snapshot, pattern) for pattern in patterns]
    for part, pattern in zip(parts, patterns, strict=True):
        part.sample_dof *= pattern
    for name in _SUMMED + _SUMMED_TOO:
        setattr(whole, name, sum(share * getattr(part, name) for share, part in zip(shares, parts, strict=True)))
    whole.alpha_curvature *= _DAMPING
    return whole
