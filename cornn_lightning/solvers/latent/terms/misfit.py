"""``-log p(recorded | rates)``, with ``expected = m + c response((indicator(rates) - m) / c)``.

For Gaussian noise it is ``sum(precision (expected - recorded)^2) / 2`` over the samples that were seen.
"""

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Unknowns


class Misfit(Term):
    def residual(self, at: Unknowns) -> Tensor:
        """``(neurons, columns)``: expected less recorded, and 0 where nothing was seen."""
        table, expected = self.table, self.table.through_indicator(at.rates, at.kept)
        if not table.measurement.is_linear_gaussian:
            expected = at.offset + at.gain * table.measurement.response((expected - at.offset) / at.gain)
        return (expected - table.recorded).mul_(table.seen)

    def value(self, at: Unknowns) -> Tensor:
        costs = self.table.measurement.negative_log_likelihood(self.residual(at), self.levels.precision)
        return costs.sum(dtype=torch.float64)

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        if not self.table.measurement.is_linear_gaussian:
            return super().add_gradient(at, by)
        residual = self.residual(at)
        by_trace = residual * self.levels.precision
        by_rates = self.table.through_indicator(by_trace, at.kept, transposed=True)
        at.add_through_rates(by_rates, by)
        if self.form.learns_indicator:
            by.indicator -= row_dot(by_rates, self.indicator_direction(at)).sum()
        return row_dot(by_trace, residual).sum(dtype=torch.float64) / 2

    def indicator_direction(self, at: Unknowns) -> Tensor:
        """The change of the rates that keeps the trace as it is while the indicator's constant rises by 1."""
        delay = torch.exp(-1j * self.table.frequencies)
        response = (1 - delay) / ((1 - at.kept) * (1 - at.kept * delay))
        return self.table.filter(at.rates, -at.kept * at.indicator.exp() * response)
