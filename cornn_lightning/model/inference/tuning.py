"""What each neuron does under a Gaussian belief about the latent state."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference.chain import Marginals, leaky_sum
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.own_noise import OwnNoise
from cornn_lightning.model.sensors import Sensor

_LOWEST_LOGIT = -18.0  # so that no expected count underflows
_LEAST_VARIANCE = 1e-4  # of a current, for a chord that rounding does not tilt


class Parts(NamedTuple):
    """What inference needs of a model."""

    network: LowRankNetwork
    sensor: Sensor
    own_noise: OwnNoise
    light_gain: Tensor

    def tensors(self) -> list[Tensor]:
        """All that a fit changes."""
        return [*self.network.parameters(), *self.network.buffers(), *self.of_neurons()]

    def of_neurons(self) -> list[Tensor]:
        """The same without the network, whatever its rank."""
        return [*self.own_noise.buffers(), self.sensor.center, self.sensor.scale, self.light_gain]

    @property
    def alpha(self) -> float:
        return float(self.network.alpha[0])

    @property
    def indicator(self) -> float:
        """The share of the trace that stays in a frame."""
        return float(self.sensor.indicator)


class Activation(NamedTuple):
    """``(frames, neurons)``: the mean of ``s = (1 + rate) / 2``, and of its derivative by the current."""

    mean: Tensor
    slope: Tensor

    @property
    def bend(self) -> Tensor:
        """The second derivative."""
        return torch.addcmul(self.slope, self.slope, self.mean, value=-2).mul_(2)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product of each pair of rows, flattened."""
    return (left.unsqueeze(2) * right.unsqueeze(1)).flatten(1)


def readouts(network: LowRankNetwork) -> Tensor:
    """``(neurons, sets, rank)``: ``N``, and then any gates."""
    own = network.readout.unsqueeze(1)
    return own if network.gates is None else torch.cat([own, network.gates], dim=1)


def gains(network: LowRankNetwork, inputs: Tensor) -> Tensor:
    """``(frames, sets)``: what each of :func:`readouts` is multiplied by."""
    return torch.nn.functional.pad(inputs[:, : 0 if network.gates is None else None], (1, 0), value=1)


def quadratic(covariance: Tensor, loadings: Tensor) -> Tensor:
    """``(frames, neurons)``: ``M_i^T P_t M_i``."""
    return covariance.to(loadings.dtype).flatten(1) @ outer(loadings, loadings).T


def nodes(current: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``s`` at the three points of Gauss-Hermite quadrature, whose weights are 1/6, 4/6 and 1/6."""
    logit, reach = (2 * current).clamp_(min=_LOWEST_LOGIT), (12 * variance).clamp_(min=0).sqrt_()
    return (logit - reach).sigmoid_(), logit.sigmoid(), logit.add_(reach).sigmoid_()


def activation(current: Tensor, variance: Tensor) -> Activation:
    """Under a Gaussian current."""
    low, middle, high = nodes(current, variance)
    mean = (low + high).add_(middle, alpha=4).div_(6)
    squares = low.mul_(low).addcmul_(high, high).addcmul_(middle, middle, value=4)
    return Activation(mean, squares.div_(-3).add_(mean, alpha=2))


def chord(current: Tensor, variance: Tensor) -> Activation:
    """The same with the slope of the line between the outer points, which falls as a belief outgrows tanh."""
    low, middle, high = nodes(current, variance := variance.clamp(min=_LEAST_VARIANCE))
    return Activation((low + high).add_(middle, alpha=4).div_(6), high.sub_(low).div_(variance.mul_(12).sqrt_()))


def light_trace(parts: Parts, frames: Frames, group: Group) -> Tensor | None:
    """The light, through the leak."""
    if group.light is None:
        return None
    return leaky_sum(parts.alpha * group.light, (1 - parts.alpha) * frames.follows)


def currents(parts: Parts, frames: Frames, group: Group, belief: Marginals) -> tuple[Tensor, Tensor]:
    """Their mean and their variance."""
    network, rank = parts.network, parts.network.rank
    loadings = network.loadings[group.neurons]
    mean = torch.addmm(network.baseline[group.neurons], belief.mean[:, :rank].to(loadings.dtype), loadings.T)
    if (light := light_trace(parts, frames, group)) is not None:
        mean.addcmul_(light, parts.light_gain[group.neurons])
    return mean, quadratic(belief.covariance[:, :rank, :rank], loadings)


def through_indicator(series: Tensor, kept: float, follows: Tensor) -> Tensor:
    """``trace' = k trace + (1 - k) series'``, from the series' first value in each trial."""
    if not kept:
        return series
    share = kept * follows.to(series.dtype)
    return leaky_sum(series * (1 - share), share)
