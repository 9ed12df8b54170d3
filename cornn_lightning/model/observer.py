"""A state estimate that runs the network itself, and corrects it with each new frame."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.state import Estimate, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, WINDOWS, combine, fill_missing, window_means

if TYPE_CHECKING:
    from cornn_lightning.model.dynamical_model import DynamicalModel

_BURN_IN, _SEGMENT = 96, 160
_LARGEST_FIRST_RATE = 0.98


class Observer(StateEstimate):
    """An extended Kalman filter that keeps each neuron's own uncertainty, and no covariance between neurons.

    Long trials are cut into segments that run side by side, each after frames in which it forgets its start.

    Attributes:
        step_noise: The deviation of the noise that drives each neuron's leaking variable in a frame.
        doubt: By what factor the errors of the weights add to that noise's variance, at full slope.
        width: Of the Gaussian under which local means estimate the rates best, in frames.
        trust: For each horizon, the weight of the network's forecast. The rest goes to the neuron's own past,
            which knows of drift and of other things that the network does not.
        own_weights: ``(horizons, neurons, windows)``: the forecast from that past.
    """

    lookback = LOOKBACK
    has_memory = True
    step_noise: Tensor
    doubt: Tensor
    width: Tensor
    trust: Tensor
    own_weights: Tensor

    def __init__(self, n_neurons: int) -> None:
        super().__init__()
        self.register_buffer("step_noise", torch.ones(n_neurons))
        self.register_buffer("doubt", torch.tensor(4.0))
        self.register_buffer("width", torch.tensor(1.0))
        self.register_buffer("trust", torch.ones(0))
        self.register_buffer("own_weights", torch.zeros(0, n_neurons, len(WINDOWS)))

    def forward(self, model: "DynamicalModel", recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        dtype, measurement = self.step_noise.dtype, model.measurement
        index, answers = _segments(chunk, rows)
        samples = measurement.raw_samples(chunk).to(dtype)
        states, traces = samples.new_zeros(2, len(samples), model.n_neurons)
        states[index[answers]], traces[index[answers]] = (
            part[answers] for part in self._run(model, samples[index], model.drive(chunk.inputs), index)
        )
        filled = fill_missing(recorded, chunk.before).to(dtype)
        means = window_means(filled, chunk.before, rows) if len(self.trust) else None
        trace = (filled if measurement.smoothing else traces)[rows] if measurement.blur else None
        return Estimate(model.network.to_rates(states[rows]), means, trace)

    def _run(
        self, model: "DynamicalModel", samples: Tensor, inputs: Tensor | None, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states and the indicator's traces after each of ``(steps, segments, neurons)`` samples."""
        network, kept, is_rate = model.network, float(model.measurement.indicator), model.dynamics == "rate"
        retained, noise = 1 - model.alpha, model.measurement.noise.to(samples.dtype).square().clamp(min=1e-10)
        seen, samples = ~samples.isnan(), samples.nan_to_num()
        states, traces = torch.empty_like(samples), torch.empty_like(samples)
        state, trace, shared = samples.new_zeros(3, *samples.shape[1:])
        of_state, of_trace = torch.ones_like(state), torch.ones_like(state)
        for step, sample in enumerate(samples):
            rates = network.to_rates(state)
            slope = (1 - kept) * (1 if is_rate else (1 - rates.square()).clamp_(min=0.02))
            if kept:
                trace = rates.lerp(trace, kept)
                of_trace = kept**2 * of_trace + slope * (2 * kept * shared + slope * of_state)
                shared = kept * shared + slope * of_state
            else:
                trace, shared = rates, slope * of_state
                of_trace = slope * shared
            weight = seen[step] / (of_trace + noise)
            surprise = (sample - trace).mul_(weight)
            states[step] = state = torch.addcmul(state, shared, surprise)
            traces[step] = trace = torch.addcmul(trace, of_trace, surprise)
            of_state = (of_state - shared.square() * weight).clamp_(min=0)
            left = 1 - of_trace * weight
            shared, of_trace = shared * left * retained, of_trace * left

            currents = network.currents(network.to_rates(state), None if inputs is None else inputs[index[step]])
            state = network.advance(state, currents)
            exposure = (1 - currents.tanh().square()).square_() if is_rate else 1
            of_state = retained.square() * of_state + self.step_noise.square() * (1 + self.doubt * exposure)
        return states, traces

    def first_rates(self, model: "DynamicalModel", trial: Chunk) -> Tensor:
        # A local mean, unlike a smoother, ignores the weights, so a free run that was trained starts where it did.
        samples = model.measurement.raw_samples(trial).to(self.width.dtype)
        weights = (torch.arange(len(samples)).to(samples) / self.width).square().mul(-0.5).exp() + 1e-9
        rates = weights @ samples.nan_to_num() / (weights @ (samples == samples).to(samples) + 1e-30)
        return rates if model.dynamics == "rate" else rates.clamp(-_LARGEST_FIRST_RATE, _LARGEST_FIRST_RATE)

    def forecast(self, estimate: Estimate, predicted: Tensor, horizon: int) -> Tensor:
        if estimate.memory is None:
            return predicted
        index = min(horizon, len(self.trust)) - 1
        return combine(estimate.memory, self.own_weights[index]).lerp_(predicted, self.trust[index])


def _segments(chunk: Chunk, rows: Rows) -> tuple[Tensor, Tensor]:
    """The row that each segment reads at each step, and whether it answers for it; both ``(steps, segments)``."""
    found = [
        (max(start - _BURN_IN, span.start), start, min(start + _SEGMENT, span.stop))
        for piece, span in chunk.spans()
        for start in range(span.start + piece.lead, span.stop - piece.trail, _SEGMENT)
    ]
    first, start, stop = torch.tensor(found, dtype=torch.long, device=chunk.activity.device).reshape(-1, 3).T
    index = first + torch.arange(int((stop - first).max()) if found else 0, device=first.device).unsqueeze(1)
    return index.minimum(stop - 1), (index >= start) & (index < stop)
