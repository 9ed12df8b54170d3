"""What is minimised over the rates, the weights and each neuron's constants together.

With ``x`` the leaking variable in the table's units, and a gain ``c`` and an offset ``m`` for each neuron:

- leaky rates: ``shown = x``, and ``x' = x + a (c tanh(W shown + b) + m - x)``
- leaky currents: ``shown = m + c tanh((x - m) / c)``, and ``x' = x + a (W shown + b + m - x)``

Keeping ``x`` in the table's units means that shrinking the rates is no way to lower the residual of a step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.optim.losses import tanh_
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.table import Table

SPEED, GAIN, OFFSET = range(3)
"""The columns of the constants: ``log(dt / tau)``, ``log(c)`` and ``m``."""


class Unknowns(NamedTuple):
    """Views of one vector."""

    states: Tensor
    """``(neurons, columns)``."""
    weights: Tensor
    """``(neurons, neurons + inputs + 1)``."""
    constants: Tensor
    """``(neurons, 3)``."""
    indicator: Tensor
    """``(1,)``: ``log(dt / tau)`` of the indicator."""

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])

    @property
    def alpha(self) -> Tensor:
        return -torch.expm1(-self.constants[:, SPEED, None].exp())

    @property
    def alpha_slope(self) -> Tensor:
        """The derivative of :attr:`alpha` by its constant."""
        return (1 - self.alpha) * self.constants[:, SPEED, None].exp()

    @property
    def gain(self) -> Tensor:
        return self.constants[:, GAIN, None].exp()

    @property
    def offset(self) -> Tensor:
        return self.constants[:, OFFSET, None]

    @property
    def kept(self) -> Tensor:
        """The share of its value that the indicator keeps in a frame."""
        return (-self.indicator.exp()).exp()


class Form(NamedTuple):
    """What is assumed, and what is left to be fitted."""

    dynamics: str
    has_indicator: bool
    bias: bool
    self_connections: bool
    learns_alpha: bool = False
    learns_units: bool = False
    learns_indicator: bool = False
    l2: float | None = None
    """The paper's lambda, if it is given."""


@dataclass
class Levels:
    """The noise and the priors, which stay fixed during a run of the optimizer. Each has a row for each neuron."""

    step_variance: Tensor
    precision: Tensor
    """Of the samples: one column, or one for each frame."""
    ridge: Tensor
    constant_precision: Tensor
    """``(3,)``. The speeds are drawn toward their mean, and gains and offsets toward the start."""
    alpha_slope: Tensor
    """With ``indicator_slope``: how the uncertainty of the rates changes the evidence for alpha."""
    leverage_price: Tensor
    """The factor on the square of :meth:`Objective.leverage`: the data set more weights where that is large."""
    indicator_slope: float = 0.0


class History(NamedTuple):
    """Earlier frames, as a quadratic in the weights."""

    weights: Tensor
    gram: Tensor
    curvature: Tensor
    """Each neuron's factor on the Gram matrix."""


class Pass(NamedTuple):
    """The terms at a point, each ``(neurons, columns)``."""

    shown: Tensor
    squashed: Tensor
    """The tanh, wherever the dynamics have it."""
    pull: Tensor
    """From the state to where it leaks."""
    step_error: Tensor
    misfit: Tensor


class Objective:
    """``misfit^2 / s^2 + step error^2 / q^2 + ridge``, halved. Nothing recurs in time: it takes three products."""

    def __init__(self, table: Table, form: Form, levels: Levels, history: History | None = None) -> None:
        self.table, self.form, self.levels, self.history = table, form, levels, history
        self.n = len(table.recorded)
        self.fits_weights = True

    def split(self, vector: Tensor) -> Unknowns:
        n, table = self.n, self.table
        states, weights, constants, indicator = vector.split(
            [n * table.length, n * (n + len(table.inputs)), 3 * n, 1]
        )
        return Unknowns(states.view(n, -1), weights.view(n, -1), constants.view(n, 3), indicator)

    def currents(self, at: Unknowns, shown: Tensor) -> Tensor:
        """``z``. Without a bias, it is the rates about their offsets that are weighed."""
        recurrent, others = at.weights[:, : self.n], at.weights[:, self.n :]
        if not self.form.bias:
            others = torch.cat([others[:, :-1], -recurrent @ at.offset], dim=1)
        return linear(recurrent, shown.T).addmm_(others, self.table.inputs)

    def forward(self, at: Unknowns) -> Pass:
        table, states = self.table, at.states
        if self.form.dynamics == "rate":
            shown = states
            squashed = tanh_(self.currents(at, shown))
            pull = torch.addcmul(at.offset, squashed, at.gain).sub_(states)
        else:
            squashed = tanh_((states - at.offset).div_(at.gain))
            shown = torch.addcmul(at.offset, squashed, at.gain)
            pull = self.currents(at, shown).add_(at.offset).sub_(states)
        error = torch.addcmul(states, pull, at.alpha).neg_()
        error[:, :-1] += states[:, 1:]
        trace = table.filter(shown, table.indicator(at.kept)) if self.form.has_indicator else shown
        return Pass(shown, squashed, pull, error.mul_(table.steps), (trace - table.recorded).mul_(table.seen))

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        at, table, levels, n = self.split(vector), self.table, self.levels, self.n
        gradient = torch.empty_like(vector)
        by, alpha, is_rate = self.split(gradient), at.alpha, self.form.dynamics == "rate"
        shown, squashed, pull, error, misfit = self.forward(at)

        by_shown = torch.mul(misfit, levels.precision, out=by.states)
        value = row_dot(by_shown, misfit).sum(dtype=torch.float64)
        value += (row_dot(error, error) / levels.step_variance).sum(dtype=torch.float64)
        by.indicator.zero_()
        if self.form.has_indicator:
            self._through_indicator_(by, at, misfit.add_(table.recorded))

        error /= levels.step_variance
        by_speed, by_offset = -at.alpha_slope * row_dot(error, pull), -alpha * error.sum(1, keepdim=True)
        if is_rate:
            by_gain = -alpha * at.gain * row_dot(error, squashed)
            by_currents = squashed.square_().sub_(1).mul_(error).mul_(alpha * at.gain)
        else:
            by_currents = torch.mul(error, -alpha, out=pull)
        recurrent = at.weights[:, :n]
        by_shown.addmm_(recurrent.T, by_currents)
        by.weights[:, n:] = by_currents @ table.inputs.T
        by.weights[:, :n] = linear(by_currents, shown) if self.fits_weights else 0
        if not self.form.bias:
            by_offset -= recurrent.T @ by.weights[:, -1:]
            by.weights[:, :n] -= by.weights[:, -1:] @ at.offset.T
        if not is_rate:
            by_gain = at.gain * row_dot(by_shown, squashed)
            by_offset += row_dot(by_shown, squashed.square_())
            by_shown.addcmul_(by_shown, squashed, value=-1)
            by_gain -= row_dot(by_shown, at.states) - at.offset * by_shown.sum(1, keepdim=True)
        by.states.addcmul_(error, alpha - 1)
        by.states[:, 1:] += error[:, :-1]
        by.constants.copy_(torch.cat([by_speed, by_gain, by_offset], dim=1))
        return float(value / 2 + self._add_priors_(by, at)), gradient

    def _through_indicator_(self, by: Unknowns, at: Unknowns, trace: Tensor) -> None:
        """Carry the gradient in ``by.states`` back from the trace to the rates."""
        self.table.filter(by.states, self.table.indicator(at.kept).conj_physical(), out=by.states)
        if self.form.learns_indicator:
            by.indicator.copy_(-row_dot(by.states, self.indicator_direction(at)).sum())

    def indicator_direction(self, at: Unknowns) -> Tensor:
        """The change of the rates that keeps the trace as it is while the indicator's constant rises by 1."""
        table, states = self.table, at.states
        shown = states if self.form.dynamics == "rate" else at.gain * ((states - at.offset) / at.gain).tanh()
        delay = torch.exp(-1j * table.frequencies)
        response = (1 - delay) / ((1 - at.kept) * (1 - at.kept * delay))
        return table.filter(shown, -at.kept * at.indicator.exp() * response)

    def _add_priors_(self, by: Unknowns, at: Unknowns) -> Tensor:
        levels, form = self.levels, self.form
        # Without the price on leverage, alpha and the gain would rise so as to dodge the ridge.
        shrinkage = levels.ridge * at.weights[:, :-1]
        by.weights[:, :-1] += shrinkage
        price = levels.leverage_price * self.leverage(at).square()
        by.constants[:, SPEED, None] += at.alpha_slope * (price / at.alpha + levels.alpha_slope)
        by.constants[:, GAIN, None] += price * (form.dynamics == "rate")
        penalty = row_dot(shrinkage, at.weights[:, :-1]) + price
        value = (penalty / 2 + levels.alpha_slope * at.alpha).sum(dtype=torch.float64)
        if self.history is not None:
            move = at.weights - self.history.weights
            resistance = self.history.curvature * (move @ self.history.gram)
            by.weights.add_(resistance)
            value += row_dot(resistance, move).sum() / 2
        deviation = at.constants.clone()
        deviation[:, SPEED] -= deviation[:, SPEED].mean()
        by.constants.add_(deviation * levels.constant_precision)
        value += (deviation.square() * levels.constant_precision).sum() / 2
        by.indicator.add_(levels.indicator_slope)

        by.constants.mul_(self.free_constants())
        by.indicator.mul_(form.learns_indicator)
        by.weights[:, -1] *= form.bias
        by.weights.diagonal().mul_(form.self_connections)
        by.weights.mul_(self.fits_weights)
        return value + levels.indicator_slope * at.indicator[0].double()

    def leverage(self, at: Unknowns) -> Tensor:
        """The most that a unit of current moves a neuron's state in one step."""
        return at.alpha * at.gain if self.form.dynamics == "rate" else at.alpha

    def free_constants(self) -> Tensor:
        """1 for each column of the constants that is fitted, and else 0."""
        return self.table.recorded.new_tensor(
            [self.form.learns_alpha, self.form.learns_units, self.form.learns_units]
        )
