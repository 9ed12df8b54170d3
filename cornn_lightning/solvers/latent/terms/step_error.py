"""``-log p(x' | x) = sum(error^T Q^-1 error) / 2``, with ``error = x' - x - alpha (m + c^p f(z) - x)``.

``f`` and the gain's power ``p`` are those of the dynamics. Nothing recurs in time, so the gradient takes three
products, and is summed over blocks of columns that stay in the cache. The two that go backward may be rounded.
Rounded currents would make the value too rough for the descent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.leak import leak
from cornn_lightning.optim.blocks import block_values
from cornn_lightning.optim.products import linear, rough_dtype, row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import GAIN, LIGHT, OFFSET, SPEED, Unknowns

_VALUES_PER_BLOCK, _FEWEST_COLUMNS = 2**19, 1024
_FEWEST_FOR_ROUNDING = 160  # neurons; with fewer, the rounding takes longer than it saves


class Steps(NamedTuple):
    """Each is ``(neurons, columns)``: ``z``, ``f(z)``, where the state leaks to, and the error of the step."""

    currents: Tensor
    activation: Tensor
    goal: Tensor
    error: Tensor


def _next(values: Tensor, block: slice) -> Tensor:
    """The columns one after these. No step leaves the table's last, so what follows that does not matter."""
    is_last = block.stop >= values.shape[1]
    return values[:, block].roll(-1, 1) if is_last else values[:, block.start + 1 : block.stop + 1]


def _add_to_next(total: Tensor, block: slice, values: Tensor, factor: float = 1.0) -> None:
    later = total[:, block.start + 1 : block.stop + 1]
    later.add_(values[:, : later.shape[1]], alpha=factor)


class StepError(Term):
    def _weights(self, at: Unknowns) -> Tensor:
        """On the regressors. Without a bias, it is the rates about their offsets that are weighed."""
        weights = torch.cat([at.weights, at.hidden_loadings], dim=1)
        if not self.form.bias:
            weights[:, at.weights.shape[1] - 1, None] = -at.weights[:, : len(weights)] @ at.offset
        return weights

    def _regressors(self, at: Unknowns, block: slice) -> Tensor:
        """The rates, the inputs, the constant and the hidden inputs."""
        rates, lead = at.rates[:, block], self.table.lead
        rates = rates.lerp(_next(at.rates, block), lead) if lead else rates
        return torch.cat([rates, self.table.inputs[:, block], at.hidden[:, block]])

    def _steps(self, at: Unknowns, block: slice, weights: Tensor, regressors: Tensor) -> Steps:
        currents = linear(weights, regressors.T)
        if self.table.light is not None:
            currents.addcmul_(self.table.light[:, block], at.constants[:, LIGHT, None])
        activation = at.kind.quick_activation(currents)
        goal = (activation * at.goal_gain).add_(at.offset)
        error = leak(at.states[:, block], goal, at.alpha)
        torch.sub(_next(at.states, block), error, out=error)
        return Steps(currents, activation, goal, error.mul_(self.table.steps[:, block]))

    def steps(self, at: Unknowns) -> Steps:
        whole = slice(0, self.table.length)
        return self._steps(at, whole, self._weights(at), self._regressors(at, whole))

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        table, n, alpha, weights = self.table, len(at.weights), at.alpha, self._weights(at)
        by_rates = torch.zeros_like(at.states) if at.rate_slopes else by.states
        by_weights, sums = torch.zeros_like(weights), alpha.new_zeros(4, n, 1)
        rough = rough_dtype(weights) if n >= _FEWEST_FOR_ROUNDING else weights.dtype
        weigh, backward = self.levels.step_weigher(rough), weights.T.to(rough)
        size = max(block_values(weights, _VALUES_PER_BLOCK) // n // 64 * 64, _FEWEST_COLUMNS)
        for first in range(0, table.length, size):
            block = slice(first, first + size)
            regressors = self._regressors(at, block)
            _, activation, goal, plain = self._steps(at, block, weights, regressors)
            error = weigh(plain)
            factors = (plain, goal.sub_(at.states[:, block]), activation)
            sums += torch.stack([*(row_dot(error, factor) for factor in factors), error.sum(1, keepdim=True)])
            by.states[:, block].addcmul_(error, alpha - 1)
            _add_to_next(by.states, block, error)

            by_currents = error.mul_(at.kind.activation_slope(activation)).mul_(-at.sensitivity)
            if table.light is not None:
                by.constants[:, LIGHT, None] += row_dot(by_currents, table.light[:, block])
            by_currents = by_currents.to(rough)
            by_regressors = linear(backward, by_currents.T).to(alpha.dtype)
            by_rates[:, block].add_(by_regressors[:n], alpha=1 - table.lead)
            if table.lead:
                _add_to_next(by_rates, block, by_regressors[:n], table.lead)
            by.hidden[:, block] += by_regressors[at.weights.shape[1] :]
            if self.form.learns_weights:
                by_weights += linear(by_currents, regressors.to(rough))

        if at.rate_slopes:
            at.add_through_rates(by_rates, by)
        by.constants[:, SPEED, None] -= at.alpha_slope * sums[1]
        by.constants[:, GAIN, None] -= at.kind.gain_power * at.sensitivity * sums[2]
        by.constants[:, OFFSET, None] -= alpha * sums[3]
        by_weights, by_loadings = by_weights.tensor_split([at.weights.shape[1]], dim=1)
        by.weights += by_weights
        by.hidden_loadings += by_loadings
        if not self.form.bias:
            by.constants[:, OFFSET, None] -= at.weights[:, :n].T @ by_weights[:, -1:]
            by.weights[:, :n] -= by_weights[:, -1:] @ at.offset.T
        return sums[0].sum(dtype=torch.float64) / 2
