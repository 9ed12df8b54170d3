"""How a recording relates to the network's rates: units, silent neurons, measurement noise and drift."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from cornn_lightning.chunk import Chunk, Rows
from cornn_lightning.history import LONGEST_HOLD, WINDOWS, combine, fill_missing, window_means
from cornn_lightning.optim.losses import has_missing

_LARGEST_FILTERED_RATE = 0.95  # keeps atanh of a noisy state moderate


class Estimate(NamedTuple):
    """What frames up to each origin say, in the network's units."""

    rates: Tensor
    means: Tensor | None


class Observation(nn.Module):
    """``activity = center + scale * rates``. It starts as the identity, and ``fit`` sets it from training data.

    A noisy recording also gets a causal filter. The network then starts from a weighted mean of each neuron's
    recent frames, and what else the neuron's own past predicts (drift, fast private fluctuations) is added
    to the network's forecast.

    Attributes:
        active: False for neurons that are silent or empty. They keep their place and have zero weights.
        state_weights: ``(neurons, windows)``: the filter for the starting state.
        own_weights: ``(horizons, neurons, windows)``: each neuron's forecast from its own past alone.
        own_decay: The share of the state, per frame, that this forecast already counts.
    """

    center: Tensor
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor
    active: Tensor
    filtered: Tensor
    state_weights: Tensor
    own_weights: Tensor
    own_decay: Tensor

    def __init__(self, n_neurons: int, n_inputs: int, stride: int, bounded: bool) -> None:
        super().__init__()
        self.bounded = bounded
        for prefix, size in (("", n_neurons), ("input_", n_inputs)):
            self.register_buffer(f"{prefix}center", torch.zeros(size, dtype=torch.float64))
            self.register_buffer(f"{prefix}scale", torch.ones(size, dtype=torch.float64))
        self.register_buffer("active", torch.ones(n_neurons, dtype=torch.bool))
        self.register_buffer("filtered", torch.tensor(False))
        self.register_buffer("state_weights", torch.zeros(n_neurons, len(WINDOWS)))
        self.register_buffer("own_weights", torch.zeros(stride, n_neurons, len(WINDOWS)))
        self.register_buffer("own_decay", torch.zeros(n_neurons))

    @property
    def is_identity(self) -> bool:
        return not (self.center.any() or (self.scale != 1).any())

    @property
    def lookback(self) -> int:
        """How many earlier frames an estimate can depend on."""
        return LONGEST_HOLD + (WINDOWS[-1] if self.filtered else 0)

    def encode(self, activity: Tensor) -> Tensor:
        """From the user's units to rates, in the activity's precision. Neurons set aside are 0."""
        if not self.is_identity:
            activity = (activity - self.center.to(activity.dtype)).div_(self.scale.to(activity.dtype))
        return activity if self.active.all() else activity.masked_fill(~self.active, 0)

    def decode(self, rates: Tensor) -> Tensor:
        """From rates to the user's units."""
        if self.is_identity:
            return rates
        return torch.addcmul(self.center.to(rates.dtype), rates, self.scale.to(rates.dtype))

    def encode_inputs(self, inputs: Tensor) -> Tensor:
        return (inputs - self.input_center.to(inputs.dtype)) / self.input_scale.to(inputs.dtype)

    def estimate(self, rates: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        """The network's state at ``rows`` of a chunk whose encoded activity is ``rates``."""
        if has_missing(rates):
            rates = fill_missing(rates, chunk.before)
        if not self.filtered:
            return Estimate(rates[rows], None)
        means = window_means(rates.to(self.state_weights.dtype), chunk.before, rows)
        state = combine(means, self.state_weights)
        if self.bounded:
            state.clamp_(-_LARGEST_FILTERED_RATE, _LARGEST_FILTERED_RATE)
        return Estimate(state, means)

    def own_forecast(self, estimate: Estimate, horizon: int) -> Tensor:
        """Each neuron's forecast from its own past, for a horizon up to the fitted one."""
        assert estimate.means is not None
        return combine(estimate.means, self.own_weights[horizon - 1])

    def private_part(self, estimate: Estimate, horizon: int) -> Tensor | None:
        """What the network's state does not carry. Beyond the fitted horizon it is held."""
        if estimate.means is None:
            return None
        horizon = min(horizon, len(self.own_weights))
        return self.own_forecast(estimate, horizon).sub_(self.own_decay**horizon * estimate.rates)
