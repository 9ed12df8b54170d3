"""A state estimate for noisy, drifting recordings, from each neuron's own recent past."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.state import Estimate, Parts, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, WINDOWS, combine, fill_missing, window_means

LARGEST_NOISY_RATE = 0.95  # keeps atanh of a noisy state moderate


class CausalFilter(StateEstimate):
    """The network starts from a weighted mean of each neuron's recent frames.

    What else the neuron's own past predicts (drift, fast private fluctuations) is added to the forecast.

    Args:
        n_neurons: The recorded neurons.
        reach: The longest horizon that has weights of its own. Beyond it the private part is held.

    Attributes:
        state_weights: ``(neurons, windows)``: the filter for the starting state.
        own_weights: ``(horizons, neurons, windows)``: each neuron's forecast from its own past alone.
        own_decay: The share of the state, per frame, that this forecast already counts.
        blend: For each horizon, the weight of what the network adds. It is 1 up to the stride of training.
    """

    lookback = LOOKBACK
    has_memory = True
    state_weights: Tensor
    own_weights: Tensor
    own_decay: Tensor
    blend: Tensor

    def __init__(self, n_neurons: int, reach: int = 1) -> None:
        super().__init__()
        self.register_buffer("state_weights", torch.zeros(n_neurons, len(WINDOWS)))
        self.register_buffer("own_weights", torch.zeros(reach, n_neurons, len(WINDOWS)))
        self.register_buffer("own_decay", torch.zeros(n_neurons))
        self.register_buffer("blend", torch.ones(reach))

    def forward(self, model: Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        means = window_means(fill_missing(recorded, chunk.before).to(self.state_weights.dtype), chunk.before, rows)
        state = model.network.kind.reachable(combine(means, self.state_weights), LARGEST_NOISY_RATE)
        return Estimate(state, means)

    def own_forecast(self, estimate: Estimate, horizon: int) -> Tensor:
        """Each neuron's forecast from its own past."""
        assert estimate.memory is not None
        return combine(estimate.memory, self.own_weights[horizon - 1])

    def forecast(self, estimate: Estimate, predicted: Tensor, horizon: int) -> Tensor:
        horizon = min(horizon, len(self.blend))
        added = predicted - self.own_decay**horizon * estimate.rates
        return self.own_forecast(estimate, horizon).addcmul_(added, self.blend[horizon - 1])
