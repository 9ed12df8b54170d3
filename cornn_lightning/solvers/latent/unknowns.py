"""What the joint fit solves for, what it assumes, and the noise levels that weigh its terms.

The state ``x`` stays in the table's units, with a gain ``c`` and an offset ``m`` for each neuron, so that
shrinking the rates is no way to lower the error of a step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.leak import Dynamics
from cornn_lightning.optim.products import linear, row_dot

SPEED, GAIN, OFFSET, DECAY, FADING, LIGHT = range(6)
"""A neuron's constants: ``log(dt / tau)``, ``log(c)``, ``m``, its indicator's ``log(dt / tau)``, and bleaching.
With stimulation there is a sixth: the current for a unit of light."""
POOLED = torch.tensor([SPEED, DECAY])
"""These are drawn toward the population's mean, and the others toward the start."""


class Form(NamedTuple):
    """What is assumed, and what is left to be fitted. ``l2`` is the paper's lambda, if it is given."""

    bias: bool
    self_connections: bool
    learns_alpha: bool = False
    learns_units: bool = False
    learns_indicator: bool = False
    learns_weights: bool = True
    learns_loadings: bool = False
    l2: float | None = None


@dataclass
class Levels:
    """The noise and the priors, which stay fixed during a run of the optimizer, with a row for each neuron.

    Attributes:
        step_variance: Of the process noise.
        precision: Of the samples: one column, or one for each frame.
        constant_precision: One for each column of the constants.
        inverse_correlation: Of the process noise, if neurons share any.
        drift_variance: Of the drift's change in a column, if there is drift.
        drift_smoothness: In columns; see :class:`Drift`.
        overdispersion: The factor on every Occam term, as in a quasi-likelihood.
        bleaching: ``(1, columns)``: the trend of the mean trace, which the gains may follow.
        artefact_prior: A row for each signal; see :class:`SharedSignals`.
        hidden_prior: The same for the hidden inputs.
        ridge: The precision of a weight.
        uncertainty: The factor on ``weight_ridge`` for each source.
        weight_slope: With ``weight_ridge`` and those after it, what integrating the rest out adds;
            see :class:`Priors`.
    """

    step_variance: Tensor
    precision: Tensor
    constant_precision: Tensor
    artefact_prior: Tensor
    hidden_prior: Tensor
    inverse_correlation: Tensor | None = None
    drift_variance: Tensor | None = None
    drift_smoothness: float = 0.0
    overdispersion: float = 1.0
    bleaching: Tensor | None = None
    constant_centre: Tensor | float = 0.0
    ridge: Tensor | float = 0.0
    weight_ridge: Tensor | float = 0.0
    uncertainty: Tensor | float = 1.0
    weight_slope: Tensor | float = 0.0
    alpha_slope: Tensor | float = 0.0
    alpha_ridge: Tensor | float = 0.0
    sensitivity_ridge: Tensor | float = 0.0
    decay_slope: Tensor | float = 0.0
    loading_ridge: Tensor | float = 0.0
    loading_slope: Tensor | float = 0.0

    def deviation(self, constants: Tensor) -> Tensor:
        """From the centre of their prior."""
        deviation = constants - self.constant_centre
        deviation[:, POOLED] -= deviation[:, POOLED].mean(0)
        return deviation

    def step_weigher(self, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """Multiplies errors by ``Q^-1`` in this precision, for the covariance ``Q`` of the process noise."""
        if self.inverse_correlation is None:
            return self.step_variance.reciprocal().mul
        deviation = self.step_variance.sqrt()
        precision = (self.inverse_correlation / deviation / deviation.T).to(dtype)
        return lambda error: linear(precision, error.T.to(dtype)).to(error.dtype)

    def weigh_steps(self, error: Tensor) -> Tensor:
        """``Q^-1 error``."""
        return self.step_weigher(error.dtype)(error)


@dataclass
class Unknowns:
    """A point, or a gradient.

    Attributes:
        states: ``(neurons, columns)``.
        weights: ``(neurons, neurons + inputs + 1)``.
        constants: ``(neurons, 5)``, or 6 with stimulation.
        artefacts: ``(artefacts, columns)``. They are added to the traces.
        artefact_loadings: ``(neurons, artefacts)``.
        hidden: ``(hidden inputs, columns)``. They are added to the currents.
        hidden_loadings: ``(neurons, hidden inputs)``.
    """

    kind: Dynamics
    has_indicator: bool
    states: Tensor
    weights: Tensor
    constants: Tensor
    artefacts: Tensor
    artefact_loadings: Tensor
    hidden: Tensor
    hidden_loadings: Tensor

    @classmethod
    def at_unit_gain(
        cls, kind: Dynamics, states: Tensor, weights: Tensor, alpha: Tensor, kept: Tensor | None
    ) -> "Unknowns":
        """Without shared signals."""
        constants = states.new_zeros(len(states), 5)
        constants[:, SPEED] = (-torch.log1p(-alpha.clamp(max=1 - 1e-7))).log()
        constants[:, DECAY, None] = 0 if kept is None else (-kept.log()).log()
        return cls(kind, kept is not None, states, weights, constants, *(states[:0], states[:, :0]) * 2)

    @property
    def blocks(self) -> list[Tensor]:
        shared = [self.artefacts, self.artefact_loadings, self.hidden, self.hidden_loadings]
        return [self.states, self.weights, self.constants, *shared]

    @property
    def timeless(self) -> list[Tensor]:
        """The blocks of which every rank holds the whole."""
        return [self.weights, self.constants, self.artefact_loadings, self.hidden_loadings]

    @property
    def loadings(self) -> Tensor:
        """Of the artefacts, and then of the hidden inputs."""
        return torch.cat([self.artefact_loadings, self.hidden_loadings], 1)

    def with_blocks(self, blocks: list[Tensor]) -> "Unknowns":
        return Unknowns(self.kind, self.has_indicator, *blocks)

    def flat(self) -> Tensor:
        return torch.cat([block.flatten() for block in self.blocks])

    def views(self, vector: Tensor) -> "Unknowns":
        """A vector, seen as blocks of these shapes."""
        parts = vector.split([block.numel() for block in self.blocks])
        return self.with_blocks([part.view(block.shape) for part, block in zip(parts, self.blocks, strict=True)])

    @cached_property
    def alpha(self) -> Tensor:
        return -torch.expm1(-self.constants[:, SPEED, None].exp())

    @cached_property
    def alpha_slope(self) -> Tensor:
        """The derivative of :attr:`alpha` by its constant."""
        return (1 - self.alpha) * self.constants[:, SPEED, None].exp()

    @cached_property
    def gain(self) -> Tensor:
        return self.constants[:, GAIN, None].exp()

    @cached_property
    def offset(self) -> Tensor:
        return self.constants[:, OFFSET, None]

    @cached_property
    def goal_gain(self) -> Tensor:
        """The factor on ``f(z)``."""
        return self.gain**self.kind.gain_power

    @cached_property
    def sensitivity(self) -> Tensor:
        """The most that a unit of current moves a neuron's state in one step."""
        return self.alpha * self.goal_gain

    @cached_property
    def kept(self) -> Tensor | None:
        """The share of its value that each indicator keeps in a frame."""
        return (-self.constants[:, DECAY, None].exp()).exp() if self.has_indicator else None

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
