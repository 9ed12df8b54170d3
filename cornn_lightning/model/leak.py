"""The kinds of dynamics: what leaks, and where the tanh stands."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from cornn_lightning.optim.losses import WORKING_PRECISION, tanh_


def leak(state: Tensor, goal: Tensor, alpha: Tensor) -> Tensor:
    """The network's step: ``x' = (1 - alpha) x + alpha goal``."""
    return torch.lerp(state, goal.to(state.dtype), alpha.to(state.dtype))


def _atanh(rates: Tensor, limit: float = 1 - WORKING_PRECISION) -> Tensor:
    """The limit is an argument because TorchScript reads no global number."""
    inside = rates.clamp(-limit, limit)
    return 0.5 * ((1 + inside) / (1 - inside)).log()  # not every exporter has atanh


class Dynamics(ABC):
    """``x' = (1 - alpha) x + alpha f(z)`` and ``r = g(x)``, for the state ``x``, currents ``z`` and rates ``r``.

    ``f`` and ``g`` are the identity until a kind replaces them. All methods work sample by sample.

    Attributes:
        name: As in ``CORNN(dynamics=...)``.
        gain_power: Rates that are ``c`` times as large have ``c ** gain_power`` times the response to a current.
        is_linear_in_weights: Whether ``f`` is the identity.
    """

    name: str
    gain_power: int
    is_linear_in_weights: bool

    @staticmethod
    def activation(currents: Tensor) -> Tensor:
        """``f``."""
        return currents

    @staticmethod
    def to_rates(state: Tensor) -> Tensor:
        """``g``."""
        return state

    @staticmethod
    def to_state(rates: Tensor) -> Tensor:
        """The inverse of ``g``."""
        return rates

    @staticmethod
    def to_activity(state: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        """``center + scale g(x)``, rounded so that it still gives ``x`` where ``g`` saturates near zero."""
        return center + scale * state

    @staticmethod
    def from_activity(activity: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        """The inverse of :meth:`to_activity`."""
        return (activity - center) / scale

    def quick_activation(self, currents: Tensor) -> Tensor:
        """``f`` to an absolute error of one rounding, outside autograd."""
        return self.activation(currents)

    def activation_slope(self, activation: Tensor) -> Tensor:
        """``f'``, given ``f``."""
        return activation.new_ones(()).expand_as(activation)

    def rate_slope(self, state: Tensor) -> Tensor:
        """``g'``."""
        return state.new_ones(()).expand_as(state)

    def reachable(self, rates: Tensor, limit: float = 1.0) -> Tensor:
        """The nearest rates that a state can have. Where ``g`` saturates, they stay within ``limit``."""
        return rates

    def scaled_rates(self, state: Tensor, offset: Tensor, gain: Tensor) -> Tensor:
        """``m + c g((x - m) / c)``: the rates where the state has the offset ``m`` and the gain ``c``."""
        return state

    def scaled_rate_slopes(self, rates: Tensor, state: Tensor, offset: Tensor, gain: Tensor) -> list[Tensor]:
        """The derivatives of :meth:`scaled_rates` by ``x``, ``log c`` and ``m``; none for the identity."""
        return []

    @abstractmethod
    def regression(self, now: Tensor, later: Tensor, share: Tensor) -> tuple[Tensor, Tensor | None]:
        """The target and the offset of ``tanh(offset + gain z)``, if this share of the state leaks in between."""

    @abstractmethod
    def layer_gain(self, share: Tensor) -> Tensor | None:
        """The gain of :meth:`regression`; ``None`` for 1."""

    @abstractmethod
    def is_unknown(self, now: Tensor) -> Tensor:
        """Where a recorded rate does not give the state."""

    @abstractmethod
    def tanh_argument(self, currents: Tensor, next_state: Tensor) -> Tensor:
        """What :meth:`regression` takes the tanh of."""

    @abstractmethod
    def rate_argument(self, state: Tensor) -> Tensor:
        """``atanh`` of the rates."""

    @abstractmethod
    def alpha_from_speed(self, fastest: Tensor, typical: Tensor) -> Tensor:
        """A guess, from the largest share of its way to +-1 that each rate covers in a frame, and their median."""

    @abstractmethod
    def jacobians(self, predicted: Tensor, now: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``-d error`` of :meth:`regression`, by ``log(alpha)`` and by the lower and the upper limit of tanh."""


class LeakyRates(Dynamics):
    """Eq. 2: ``r' = (1 - alpha) r + alpha tanh(z)``."""

    name, gain_power, is_linear_in_weights = "rate", 1, False

    @staticmethod
    def activation(currents: Tensor) -> Tensor:
        return currents.tanh()

    def quick_activation(self, currents: Tensor) -> Tensor:
        return tanh_(currents.clone())

    def activation_slope(self, activation: Tensor) -> Tensor:
        return torch.addcmul(activation.new_ones(()), activation, activation, value=-1)

    def regression(self, now: Tensor, later: Tensor, share: Tensor) -> tuple[Tensor, None]:
        return (later - now).div_(share).add_(now), None

    def layer_gain(self, share: Tensor) -> None:
        return None

    def is_unknown(self, now: Tensor) -> Tensor:
        return now.isnan()

    def tanh_argument(self, currents: Tensor, next_state: Tensor) -> Tensor:
        return currents

    def rate_argument(self, state: Tensor) -> Tensor:
        return LeakyCurrents.to_state(state)

    def alpha_from_speed(self, fastest: Tensor, typical: Tensor) -> Tensor:
        return fastest.clamp(min=float(typical) / 3)

    def jacobians(self, predicted: Tensor, now: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return predicted - now, (1 - predicted) / 2, (1 + predicted) / 2


class LeakyCurrents(Dynamics):
    """Eq. S32: ``x' = (1 - alpha) x + alpha z``, with ``r = tanh(x)``."""

    name, gain_power, is_linear_in_weights = "current", 0, True

    @staticmethod
    def to_rates(state: Tensor) -> Tensor:
        return state.tanh()

    @staticmethod
    def to_state(rates: Tensor) -> Tensor:
        return _atanh(rates)

    @staticmethod
    def to_activity(state: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        # In float32, 1 + tanh(x) is 0 below x = -9, and a sharply tuned cell spends most of its time there.
        return (center - scale) + 2 * scale * (2 * state.clamp(min=-35.0)).sigmoid()

    @staticmethod
    def from_activity(activity: Tensor, center: Tensor, scale: Tensor) -> Tensor:
        below, above = activity - (center - scale), (center + scale) - activity
        is_inside = (below > 0) & (above > 0)
        odds = (below.where(is_inside, scale) / above.where(is_inside, scale)).clamp(min=1e-35)
        return (0.5 * odds.log()).where(is_inside, _atanh((activity - center) / scale))

    def rate_slope(self, state: Tensor) -> Tensor:
        return state.clamp(-300, 300).cosh() ** -2  # unlike 1 - tanh^2, it stays above zero in saturation

    def reachable(self, rates: Tensor, limit: float = 1.0) -> Tensor:
        return rates.clamp(-limit, limit)

    def scaled_rates(self, state: Tensor, offset: Tensor, gain: Tensor) -> Tensor:
        return ((state - offset).mul_(2 / gain).sigmoid_() * (2 * gain)).add_(offset - gain)

    def scaled_rate_slopes(self, rates: Tensor, state: Tensor, offset: Tensor, gain: Tensor) -> list[Tensor]:
        centred = rates - offset
        by_offset = (centred / gain).square_()
        by_state = 1 - by_offset
        return [by_state, centred.addcmul_(by_state, state - offset, value=-1), by_offset]

    def regression(self, now: Tensor, later: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        return later, (1 - share) * self.to_state(now)

    def layer_gain(self, share: Tensor) -> Tensor:
        return share

    def is_unknown(self, now: Tensor) -> Tensor:
        return ~(now.abs() < 1 - WORKING_PRECISION)

    def tanh_argument(self, currents: Tensor, next_state: Tensor) -> Tensor:
        return next_state

    def rate_argument(self, state: Tensor) -> Tensor:
        return state

    def alpha_from_speed(self, fastest: Tensor, typical: Tensor) -> Tensor:
        # A leaking current moves its rate two or three times as fast as alpha.
        return torch.full_like(fastest, float(1 - (1 - typical) ** 0.4))

    def jacobians(self, predicted: Tensor, now: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope, state = 1 - predicted.square(), self.to_state(now)
        carried = (1 - alpha) * slope * state.cosh().square_()  # d predicted / d now
        lower, upper = ((1 + side * predicted - carried * (1 + side * now)) / 2 for side in (-1, 1))
        return slope * state * -alpha, lower, upper


DYNAMICS = {kind.name: kind for kind in (LeakyRates(), LeakyCurrents())}
