"""What the joint fit solves for, what it assumes, and the noise levels that weigh its terms.

The state ``x`` stays in the table's units, with a gain ``c`` and an offset ``m`` for each neuron, so that
shrinking the rates is no way to lower the error of a step.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.leak import Dynamics
from cornn_lightning.optim.products import row_dot

SPEED, GAIN, OFFSET = range(3)
"""The columns of the constants: ``log(dt / tau)``, ``log(c)`` and ``m``."""


class Form(NamedTuple):
    """What is assumed, and what is left to be fitted. ``l2`` is the paper's lambda, if it is given."""

    bias: bool
    self_connections: bool
    learns_alpha: bool = False
    learns_units: bool = False
    learns_indicator: bool = False
    learns_weights: bool = True
    l2: float | None = None


@dataclass
class Levels:
    """The noise and the priors, which stay fixed during a run of the optimizer, with a row for each neuron.

    Attributes:
        step_variance: Of the process noise.
        precision: Of the samples: one column, or one for each frame.
        ridge: The precision of a weight.
        constant_precision: ``(3,)``.
        alpha_slope: The derivative by alpha of the log-determinant that integrating the rates out adds.
        sensitivity_ridge: The factor on the square of ``Unknowns.sensitivity`` that integrating the weights out
            adds.
        indicator_slope: As ``alpha_slope``, for the indicator's constant.
    """

    step_variance: Tensor
    precision: Tensor
    ridge: Tensor
    constant_precision: Tensor
    alpha_slope: Tensor
    sensitivity_ridge: Tensor
    indicator_slope: float = 0.0


@dataclass
class Unknowns:
    """A point, or a gradient.

    Attributes:
        states: ``(neurons, columns)``.
        weights: ``(neurons, neurons + inputs + 1)``.
        constants: ``(neurons, 3)``.
        indicator: ``(1,)``: ``log(dt / tau)`` of the indicator; empty if there is none.
    """

    kind: Dynamics
    states: Tensor
    weights: Tensor
    constants: Tensor
    indicator: Tensor

    @classmethod
    def at_unit_gain(
        cls, kind: Dynamics, states: Tensor, weights: Tensor, alpha: Tensor, kept: float
    ) -> "Unknowns":
        constants = states.new_zeros(len(states), 3)
        constants[:, SPEED] = (-torch.log1p(-alpha.clamp(max=1 - 1e-7))).log()
        return cls(
            kind, states, weights, constants, states.new_tensor([math.log(-math.log(kept))] if kept else [])
        )

    @property
    def blocks(self) -> list[Tensor]:
        return [self.states, self.weights, self.constants, self.indicator]

    def flat(self) -> Tensor:
        return torch.cat([block.flatten() for block in self.blocks])

    def views(self, vector: Tensor) -> "Unknowns":
        """A vector, seen as blocks of these shapes."""
        parts = vector.split([block.numel() for block in self.blocks])
        return Unknowns(
            self.kind, *(part.view(block.shape) for part, block in zip(parts, self.blocks, strict=True))
        )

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
    def goal_gain(self) -> Tensor:
        """The factor on ``f(z)``."""
        return self.gain**self.kind.gain_power

    @property
    def sensitivity(self) -> Tensor:
        """The most that a unit of current moves a neuron's state in one step."""
        return self.alpha * self.goal_gain

    @property
    def kept(self) -> Tensor:
        """The share of its value that the indicator keeps in a frame; 0 if there is none."""
        return (-self.indicator.exp()).exp().sum()

    @cached_property
    def rates(self) -> Tensor:
        """In the table's units."""
        return self.kind.scaled_rates(self.states, self.offset, self.gain)

    @cached_property
    def rate_slopes(self) -> list[Tensor]:
        return self.kind.scaled_rate_slopes(self.rates, self.states, self.offset, self.gain)

    def add_through_rates(self, by_rates: Tensor, by: "Unknowns") -> None:
        """The chain rule: add to ``by`` a gradient that is by the rates."""
        by.states.addcmul_(by_rates, self.rate_slopes[0]) if self.rate_slopes else by.states.add_(by_rates)
        for column, slope in enumerate(self.rate_slopes[1:], GAIN):
            by.constants[:, column, None] += row_dot(by_rates, slope)
