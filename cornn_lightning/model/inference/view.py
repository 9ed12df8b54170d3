"""How likely a group's samples are under a belief about the latent state, and the derivatives of that."""

from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.model import own_noise
from cornn_lightning.model.inference.chain import Marginals, earlier, later, reversed_leaky_sum
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.inference.tuning import Parts, activation, currents, quadratic, through_indicator


class View:
    """Arrays are ``(frames, neurons)``. The trace is ``s = (1 + rate) / 2``, through any indicator.

    Attributes:
        slope: Of the trace by the current.
        prediction: Of the samples.
    """

    def __init__(self, parts: Parts, frames: Frames, group: Group, belief: Marginals) -> None:
        self.parts, self.frames, self.group, self.belief = parts, frames, group, belief
        self.loadings = parts.network.loadings[group.neurons]
        current, self._variance = currents(parts, frames, group, belief)
        self.activation = activation(current, self._variance)
        shown, self.slope = (through_indicator(part, parts.indicator, frames.follows) for part in self.activation)
        if parts.indicator and belief.lagged is None:
            # A filter revises the image, and not the past states of which it is the image.
            state, image = belief.mean.chunk(2, dim=1)
            revision = (image - through_indicator(state, parts.indicator, frames.follows)).to(shown.dtype)
            shown = shown.addcmul(self.slope, revision @ self.loadings.T)
        self.prediction = own_noise.predict(parts.sensor, parts.own_noise, group, frames.follows, shown)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor | None]:
        """The variance of the current that the trace shows, and its covariance with that of the frame before."""
        belief, rank = self.belief, self.parts.network.rank
        variance = self._variance
        if self.parts.indicator:
            variance = quadratic(belief.covariance[:, rank:, rank:], self.loadings)
        if self.parts.sensor.is_multiplicative or belief.lagged is None:
            return variance, None
        return variance, quadratic(belief.lagged[:, -rank:, -rank:], self.loadings)

    @cached_property
    def trace_moments(self) -> tuple[Tensor, Tensor | None]:
        """The same of the trace."""
        variance, lagged = self._moments
        lagged = None if lagged is None else (lagged * self.slope).mul_(earlier(self.slope))
        return (variance * self.slope).mul_(self.slope), lagged

    @cached_property
    def information(self) -> tuple[Tensor, Tensor | None]:
        """About the trace, as a tridiagonal matrix over time: its diagonal, and the entries left of that."""
        at = self.prediction
        if self.parts.sensor.is_multiplicative:
            return at.precision * at.gain.square(), None
        lower = at.precision * -at.carry
        return at.precision - later(lower * at.carry), lower

    def log_likelihood(self) -> Tensor:
        """Its mean under the belief, for the samples in the user's units."""
        at, sensor, seen, (variance, lagged) = (
            self.prediction,
            self.parts.sensor,
            self.group.seen,
            self.trace_moments,
        )
        if lagged is None:
            uncertainty = variance * at.gain.square()
        else:
            uncertainty = variance.addcmul((earlier(variance) * at.carry).sub_(lagged, alpha=2), at.carry)
        each = sensor.log_prob(at.samples, at.expected, at.dispersion, uncertainty).mul_(seen).sum(0).double()
        if not sensor.is_multiplicative:
            each -= seen.sum(0) * (2 * sensor.scale[self.group.neurons]).log()
        return each.sum()

    @cached_property
    def by_trace(self) -> Tensor:
        """The gradient of the log-likelihood by the trace."""
        parts = self.parts
        return own_noise.gradient(parts.sensor, parts.own_noise, self.group, self.frames.follows, self.prediction)

    def by_current(self) -> Tensor:
        """The same by the mean current, which also changes how much the belief's spread costs."""
        (diagonal, lower), (variance, lagged), own = self.information, self._moments, self.activation
        if lower is None or lagged is None:
            cost = self.trace_moments[0] * diagonal
            return (self.by_trace * own.slope).addcmul_(cost, own.mean, value=2)
        by_slope, between = (diagonal * variance).mul_(self.slope), lower[1:] * lagged[1:]
        by_slope[1:].addcmul_(between, self.slope[:-1])
        by_slope[:-1].addcmul_(between, self.slope[1:])
        by_mean, by_slope = self._before_indicator(self.by_trace), self._before_indicator(by_slope)
        return torch.addcmul(by_mean * own.slope, by_slope, own.bend, value=-1)

    def _before_indicator(self, gradient: Tensor) -> Tensor:
        if not self.parts.indicator:
            return gradient
        kept = self.parts.indicator * self.frames.follows
        return reversed_leaky_sum(gradient, kept).mul_(1 - kept)
