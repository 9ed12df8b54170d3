"""``-log p(recorded | rates) - log p(drift)``, at the best drift, where the recording is expected to be

``m + c response((indicator(rates) - m) / c) (1 + fading bleaching) + loadings artefacts + drift``.

For Gaussian noise the first part is ``sum(precision (expected - recorded)^2) / 2`` over the samples that were
seen.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.drift import Drift
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import DECAY, FADING, Unknowns


class Traces(NamedTuple):
    """Each is ``(neurons, columns)``. The residual is expected less recorded, and 0 where nothing was seen."""

    signal: Tensor
    drift: Tensor | None
    residual: Tensor


class Misfit(Term):
    drift: Drift | None = None
    _made_for: tuple[Tensor, Tensor | None] | None = None

    def refresh(self) -> None:
        """Take up new levels."""
        levels = self.levels
        if self._made_for and self._made_for[0] is levels.precision and self._made_for[1] is levels.drift_variance:
            return
        self.drift, self._made_for = None, (levels.precision, levels.drift_variance)
        if levels.drift_variance is not None:
            weights = levels.precision * self.table.seen
            self.drift = Drift(self.table, weights, levels.drift_variance, levels.drift_smoothness)

    @property
    def mean_precision(self) -> Tensor:
        """Of each neuron's samples, with missing ones counted as 0, in the trials that have it."""
        precision, table = self.levels.precision, self.table
        total = (
            precision * table.total(table.seen) if precision.shape[1] == 1 else table.total(precision * table.seen)
        )
        return total.clamp(min=1e-6) / (table.n_columns * table.presence)

    def fading(self, at: Unknowns) -> Tensor | float:
        """By what share each neuron's signal is larger than usual, in each column."""
        return 0.0 if self.levels.bleaching is None else at.constants[:, FADING, None] * self.levels.bleaching

    def traces(self, at: Unknowns) -> Traces:
        table, signal = self.table, self.table.through_indicator(at.rates, at.kept)
        if not table.measurement.is_linear_gaussian:
            signal = at.offset + at.gain * table.measurement.response((signal - at.offset) / at.gain)
        residual, drift = signal - table.recorded, None
        if self.levels.bleaching is not None:
            residual += signal * self.fading(at)
        if len(at.artefacts):
            residual.addmm_(at.artefact_loadings, at.artefacts)
        if self.drift is not None:
            # At its optimum the drift adds nothing to the gradient.
            drift = self.drift.solve((residual.detach() * -self.levels.precision).mul_(table.seen))
            residual += drift
        return Traces(signal, drift, residual.mul_(table.seen))

    def value(self, at: Unknowns) -> Tensor:
        return self.cost(self.traces(at))

    def cost(self, traces: Traces) -> Tensor:
        (_, drift, residual), precision = traces, self.levels.precision
        costs = self.table.measurement.negative_log_likelihood(residual, precision).sum(dtype=torch.float64)
        return costs + self._drift_prior(drift, precision * residual.detach())

    @staticmethod
    def _drift_prior(drift: Tensor | None, by_trace: Tensor) -> Tensor | float:
        """At the optimum the prior's gradient balances that of the samples."""
        return 0.0 if drift is None else -row_dot(drift, by_trace).sum(dtype=torch.float64) / 2

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        if not self.table.measurement.is_linear_gaussian:
            return super().add_gradient(at, by)
        signal, drift, residual = self.traces(at)
        by_trace = residual * self.levels.precision
        value = row_dot(by_trace, residual).sum(dtype=torch.float64) / 2 + self._drift_prior(drift, by_trace)
        by.artefacts += at.artefact_loadings.T @ by_trace
        by.artefact_loadings += by_trace @ at.artefacts.T
        if self.levels.bleaching is not None:
            by.constants[:, FADING, None] += row_dot(faded := by_trace * self.levels.bleaching, signal)
            by_trace.addcmul_(faded, at.constants[:, FADING, None])
        by_rates = self.table.through_indicator(by_trace, at.kept, transposed=True)
        at.add_through_rates(by_rates, by)
        if self.form.learns_indicator:
            by.constants[:, DECAY, None] -= row_dot(by_rates, indicator_direction(at, signal))
        return value


def indicator_direction(at: Unknowns, trace: Tensor) -> Tensor:
    """The change of the rates that keeps the trace as it is while each indicator's constant rises by 1."""
    kept = (-(speed := at.constants[:, DECAY, None].exp())).exp()
    return (trace.roll(1, 1) - trace).mul_(kept * speed / (1 - kept).square())
