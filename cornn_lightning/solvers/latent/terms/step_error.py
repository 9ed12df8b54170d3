"""``-log p(x' | x) = sum(error^T Q^-1 error) / 2``, with ``error = x' - x - alpha (m + c^p f(z) - x)``.

``f`` and the gain's power ``p`` are those of the dynamics. Nothing recurs in time, so the gradient takes three
products.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.leak import leak
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import GAIN, LIGHT, OFFSET, SPEED, Unknowns


class Steps(NamedTuple):
    """Each is ``(neurons, columns)``: ``z``, ``f(z)``, where the state leaks to, and the error of the step."""

    currents: Tensor
    activation: Tensor
    goal: Tensor
    error: Tensor


class StepError(Term):
    def currents(self, at: Unknowns) -> Tensor:
        """``z``. Without a bias, it is the rates about their offsets that are weighed."""
        recurrent, others = at.weights.tensor_split([len(at.weights)], dim=1)
        if not self.form.bias:
            others = torch.cat([others[:, :-1], -recurrent @ at.offset], dim=1)
        others = torch.cat([others, at.hidden_loadings], dim=1)
        currents = linear(recurrent, at.rates.T).addmm_(others, torch.cat([self.table.inputs, at.hidden]))
        return (
            currents
            if self.table.light is None
            else currents.addcmul_(self.table.light, at.constants[:, LIGHT, None])
        )

    def steps(self, at: Unknowns) -> Steps:
        activation = at.kind.quick_activation(currents := self.currents(at))
        goal = (activation * at.goal_gain).add_(at.offset)
        error = leak(at.states, goal, at.alpha)
        torch.sub(at.states[:, 1:], error[:, :-1], out=error[:, :-1])
        return Steps(currents, activation, goal, error.mul_(self.table.steps))

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        n, alpha, (_, activation, goal, plain) = len(at.weights), at.alpha, self.steps(at)
        error = self.levels.weigh_steps(plain)
        value = row_dot(error, plain).sum(dtype=torch.float64) / 2
        by.states.addcmul_(error, alpha - 1)
        by.states[:, 1:] += error[:, :-1]
        by.constants[:, SPEED, None] -= at.alpha_slope * row_dot(error, goal.sub_(at.states))
        by.constants[:, GAIN, None] -= at.kind.gain_power * at.sensitivity * row_dot(error, activation)
        by.constants[:, OFFSET, None] -= alpha * error.sum(1, keepdim=True)

        by_currents = error.mul_(at.kind.activation_slope(activation)).mul_(-at.sensitivity)
        recurrent, by_others = at.weights[:, :n], by_currents @ self.table.inputs.T
        at.add_through_rates(linear(recurrent.T, by_currents.T), by)
        by.weights[:, n:] += by_others
        if self.table.light is not None:
            by.constants[:, LIGHT, None] += row_dot(by_currents, self.table.light)
        by.hidden += at.hidden_loadings.T @ by_currents
        by.hidden_loadings += by_currents @ at.hidden.T
        if self.form.learns_weights:
            by.weights[:, :n] += linear(by_currents, at.rates)
        if not self.form.bias:
            by.constants[:, OFFSET, None] -= recurrent.T @ by_others[:, -1:]
            by.weights[:, :n] -= by_others[:, -1:] @ at.offset.T
        return value
