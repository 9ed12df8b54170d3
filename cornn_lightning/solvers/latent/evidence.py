"""What is left uncertain once the rates are fitted, from the model linearised about them.

At the frequency ``w``, with the Jacobian ``J`` and ``B = exp(iw) - J``, the errors of steps between recorded
frames have the covariance ``M = Q + B R B*``. ``Q`` is the process noise, and ``R`` the measurement noise and the
drift as they would show in the state. Integrating the rates out adds ``steps / 2`` times the mean of ``log det M``
to the objective (Whittle's likelihood), and all that follows is a derivative of that.
"""

import cmath

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.jacobian import jacobian_of
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import blur_spectrum

_MOST_FREQUENCIES, _FEWEST_FREQUENCIES = 8, 5
_SUMMED = ("sample_freedom", "step_freedom", "step_precision", "shown", "by_jacobian", "by_decay")
_SUMMED_CURVATURES = ("weight_curvature", "alpha_curvature", "uncertainty")


class Evidence:
    """Spectra are ``(neurons, frequencies)``, and the rest are means over them, with a row for each neuron.

    Attributes:
        precision: Of a sample, with missing ones counted as 0.
        sample_freedom: The share of the samples' freedom that goes into the rates and the drift.
        step_freedom: The share of the process noise that the recording shows.
        informative: One number: the share of a change of the drive that the rates cannot absorb.
        step_precision: The mean of ``M^-1``, in units of the process noise.
        shown: The spectrum of its diagonal.
        trace_noise: The spectrum against which anything that is added to a trace must show.
        step_noise: The same for anything that is added to a step.
        by_jacobian: The derivative, per step, of half the log-determinant.
        by_decay: The same by the indicator's ``dt / tau``.
        weight_curvature: About its second derivative by an entry of a row of the Jacobian.
        alpha_curvature: The same for the diagonal.
        uncertainty: ``(neurons,)``: the factor on ``weight_curvature`` for each column. It is 1 unless neurons are
            absent, whose rates are far less certain than the others.
    """

    uncertainty: Tensor | float = 1.0

    def __init__(self, objective: Objective, snapshot: Snapshot, present: Tensor | None = None) -> None:
        levels, at, variance = objective.levels, snapshot.at, objective.levels.step_variance
        # An all-pass warp crowds the nodes where the leak acts, and keeps the midpoint rule's fast convergence.
        warp = (at.alpha.median() / 2).sqrt().clamp(min=0.15)
        count = min(max(round(1.7 / float(warp.nan_to_num(1))), _FEWEST_FREQUENCIES), _MOST_FREQUENCIES)
        tangent = ((torch.arange(count).to(variance) + 0.5) * torch.pi / (2 * count)).tan()
        self.frequencies, weights = 2 * (warp * tangent).atan(), (1 + tangent**2) / (1 + (warp * tangent) ** 2)
        self.weights = weights / weights.sum()
        self.precision = objective.misfit.mean_precision
        drift = torch.zeros_like(self.precision)
        if levels.drift_variance is not None:
            drift = drift_spectrum(self.frequencies, levels.drift_variance, levels.drift_smoothness)
            drift = drift.minimum(100 / self.precision)
        total = (1 / self.precision + drift).expand(-1, count)
        noise = total / (snapshot.visibility * blur_spectrum(self.frequencies, at.kept))
        # An absent neuron is one behind noise that drowns all its activity. With more, rounding would spoil M^-1.
        drowning, table = variance * (30 / at.alpha.square()).clamp(max=1e4), objective.table
        if table.present is not None:
            noise = noise.where(table.total(table.seen) > 0, drowning)
        if present is not None:
            self.uncertainty = 0.0
            noise = (noise / present).minimum(noise.maximum(drowning))
        # In units of each neuron's process noise.
        deviation, n = variance.sqrt(), len(variance)
        coupling = snapshot.slopes * at.weights[:, :n] * (deviation.T / deviation)
        correlation = None if levels.inverse_correlation is None else levels.inverse_correlation.inverse()
        jacobian = jacobian_of(1 - at.alpha[:, 0], coupling, correlation, self.mean(noise / variance)[:, 0])
        (self.step_precision, self.by_jacobian), diagonals = variance.new_zeros(2, n, n), []
        self.weight_curvature = torch.zeros_like(variance)
        for frequency, weight, level in zip(self.frequencies, self.weights, (noise / variance).T, strict=True):
            inverse = jacobian.inverse(turn := cmath.exp(1j * float(frequency)), level)
            # Of M^-1 B only the real part is needed, and of B* M^-1 B the diagonal.
            real = inverse.real.contiguous()
            turned = (turn.real * real).sub_(inverse.imag, alpha=turn.imag)
            gain = turned - jacobian.after(real)
            left = real.diagonal() - turned.add_(gain).mul_(jacobian.matrix).sum(0)
            diagonals.append(torch.stack([real.diagonal(), (level * left).clamp(1e-6, 1 - 1e-6)]))
            self.step_precision.add_(real, alpha=float(weight))
            posterior = level * variance[:, 0] * (1 - diagonals[-1][1])
            self.weight_curvature += weight * posterior.mean() * real.diagonal()[:, None]
            if present is not None:
                self.uncertainty = self.uncertainty + weight * posterior * real.diagonal().mean()
            self.by_jacobian -= gain.mul_(weight * level)
        self.by_jacobian *= deviation.T / deviation
        self.shown, left = torch.stack(diagonals, dim=2)
        shown = (
            self.step_precision.diagonal()[:, None] if correlation is None else self.step_precision * correlation
        )
        self.step_freedom = shown.sum(1, keepdim=True)
        self.sample_freedom = self.mean(1 - left / (total * self.precision))
        self.trace_noise, self.step_noise = (
            (total / left - drift).maximum(1 / self.precision),
            variance / self.shown,
        )
        leak = at.alpha.square() + 4 * (1 - at.alpha) * (self.frequencies / 2).sin().square()
        share = self.shown * self.step_freedom / self.mean(self.shown)
        self.informative = float((self.mean(share / leak) / self.mean(1 / leak)).mean()) / 2
        # A curvature that rounding made negative would leave the objective without a minimum.
        self.weight_curvature.div_(variance).clamp_(min=0)
        self.alpha_curvature = self.mean(noise * (1 - left) / self.step_noise).clamp_(min=0)
        self.by_decay: Tensor | float = 0.0
        if (kept := at.kept) is not None:
            cosines = self.frequencies.cos()
            by_kept = (cosines - kept) / (1 + kept.square() - 2 * kept * cosines) - 1 / (1 - kept)
            self.by_decay = -kept * self.mean((1 - left) * by_kept)

    def mean(self, spectrum: Tensor) -> Tensor:
        return spectrum @ self.weights.unsqueeze(1)

    def at(self, spectrum: Tensor, frequencies: Tensor) -> Tensor:
        """A spectrum at other frequencies, each from the nearest one that is known."""
        return spectrum[:, (frequencies[:, None] / self.frequencies).log().abs().argmin(1)]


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
        part.sample_freedom *= pattern
    for name in _SUMMED + _SUMMED_CURVATURES:
        setattr(whole, name, sum(share * getattr(part, name) for share, part in zip(shares, parts, strict=True)))
    # A curvature that is too large leaves the optimum where it is, and one that is too small makes rounds swing.
    uncertainty = torch.as_tensor(whole.uncertainty)
    whole.uncertainty = 3 * (uncertainty / uncertainty.mean()).clamp(min=1)
    whole.alpha_curvature = 3 * whole.alpha_curvature
    return whole
