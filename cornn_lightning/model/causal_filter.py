"""A state estimate for noisy, drifting recordings, from each neuron's own recent past."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.state import Estimate, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, WINDOWS, combine, fill_missing, window_means

_LARGEST_RATE = 0.95  # keeps atanh of a noisy state moderate


class CausalFilter(StateEstimate):
    """The network starts from a weighted mean of each neuron's recent frames.

    What else the neuron's own past predicts (drift, fast private fluctuations) is added to the forecast.

    Args:
        n_neurons: The recorded neurons.
        reach: The longest horizon that has weights of its own. Beyond it the private part is held.
        bounded: Keep the state inside (-1, 1), as leaky currents need.

    Attributes:
        state_weights: ``(neurons, windows)``: the filter for the starting state.
        own_weights: ``(horizons, neurons, windows)``: each neuron's forecast from its own past alone.
        own_decay: The share of the state, per frame, that this forecast already counts.
    """

    lookback = LOOKBACK
    has_memory = True
    state_weights: Tensor
    own_weights: Tensor
    own_decay: Tensor

    def __init__(self, n_neurons: int, reach: int, bounded: bool) -> None:
        super().__init__()
        self.bounded = bounded
        self.register_buffer("state_weights", torch.zeros(n_neurons, len(WINDOWS)))
        self.register_buffer("own_weights", torch.zeros(reach, n_neurons, len(WINDOWS)))
        self.register_buffer("own_decay", torch.zeros(n_neurons))

    def unbounded(self, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        """The estimate as the linear filter gives it, whatever the dynamics."""
        filled = fill_missing(recorded, chunk.before).to(self.state_weights.dtype)
        means = window_means(filled, chunk.before, rows)
        return Estimate(combine(means, self.state_weights), means)

    def forward(self, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        estimate = self.unbounded(recorded, chunk, rows)
        if self.bounded:
            estimate.rates.clamp_(-_LARGEST_RATE, _LARGEST_RATE)
        return estimate

    def own_forecast(self, estimate: Estimate, horizon: int) -> Tensor:
        """Each neuron's forecast from its own past."""
        assert estimate.memory is not None
        return combine(estimate.memory, self.own_weights[horizon - 1])

    def private_part(self, estimate: Estimate, horizon: int) -> Tensor:
        horizon = min(horizon, len(self.own_weights))
        return self.own_forecast(estimate, horizon).sub_(self.own_decay**horizon * estimate.rates)
