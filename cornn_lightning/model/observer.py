"""A state estimate that runs the network itself, and corrects it with each new frame."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.leak import leak
from cornn_lightning.model.state import Estimate, Parts, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, WINDOWS, combine, fill_missing, window_means

_BURN_IN, _SEGMENT = 96, 160


class Observer(StateEstimate):
    """An extended Kalman filter that keeps each neuron's own uncertainty, and no covariance between neurons.

    Long trials are cut into segments that run side by side, each after frames in which it forgets its start.

    Attributes:
        process_noise: The deviation of the noise that drives each neuron's leaking variable in a frame.
        weight_error: By what factor the errors of the weights add to that noise's variance, at full slope.
        width: Of the Gaussian under which local means estimate the rates best, in frames.
        blend: For each horizon, the weight of the network's forecast. The rest goes to the neuron's own past,
            which knows of drift and of other things that the network does not.
        own_weights: ``(horizons, neurons, windows)``: the forecast from that past.
    """

    lookback = LOOKBACK
    has_memory = True
    process_noise: Tensor
    weight_error: Tensor
    width: Tensor
    blend: Tensor
    own_weights: Tensor

    def __init__(self, n_neurons: int) -> None:
        super().__init__()
        self.register_buffer("process_noise", torch.ones(n_neurons))
        self.register_buffer("weight_error", torch.tensor(4.0))
        self.register_buffer("width", torch.tensor(1.0))
        self.register_buffer("blend", torch.ones(0))
        self.register_buffer("own_weights", torch.zeros(0, n_neurons, len(WINDOWS)))

    def forward(self, model: Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        dtype, measurement = self.process_noise.dtype, model.measurement
        index, answers = _segments(chunk, rows)
        samples = measurement.raw_samples(chunk).to(dtype)
        states, traces = samples.new_zeros(2, *samples.shape)
        states[index[answers]], traces[index[answers]] = (
            part[answers] for part in self._run(model, samples[index], model.drive(chunk.inputs), index)
        )
        filled = fill_missing(recorded, chunk.before).to(dtype)
        means = window_means(filled, chunk.before, rows) if len(self.blend) else None
        trace = (filled if measurement.smoothing else traces)[rows] if measurement.blur else None
        return Estimate(model.network.to_rates(states[rows]), means, trace)

    def _run(self, model: Parts, samples: Tensor, inputs: Tensor | None, index: Tensor) -> tuple[Tensor, Tensor]:
        """The states and the indicator's traces after each of ``(steps, segments, neurons)`` samples."""
        network, measurement, kind = model.network, model.measurement, model.network.kind
        kept, retained = float(measurement.indicator), 1 - network.alpha.to(samples.dtype)
        noise = measurement.noise.to(samples.dtype).square().clamp(min=1e-10)
        seen, samples = ~samples.isnan(), samples.nan_to_num()
        states, traces = torch.empty_like(samples), torch.empty_like(samples)
        state, trace, covariance = samples.new_zeros(3, *samples.shape[1:])
        state_variance, trace_variance = torch.ones_like(state), torch.ones_like(state)
        for step, sample in enumerate(samples):
            slope = kind.rate_slope(state).clamp(min=0.02).mul_(1 - kept)
            from_state = slope * state_variance
            if kept:
                trace = kind.to_rates(state).lerp(trace, kept)
                trace_variance = kept**2 * trace_variance + slope * (2 * kept * covariance + from_state)
                covariance = kept * covariance + from_state
            else:
                trace, covariance, trace_variance = kind.to_rates(state), from_state, slope * from_state
            innovation, variance = measurement.innovation(sample, trace, noise)
            precision = seen[step] / (trace_variance + variance)
            innovation.mul_(precision)
            states[step] = state = torch.addcmul(state, covariance, innovation)
            traces[step] = trace = torch.addcmul(trace, trace_variance, innovation)
            state_variance = (state_variance - covariance.square() * precision).clamp_(min=0)
            left = 1 - trace_variance * precision
            covariance, trace_variance = covariance * left * retained, trace_variance * left

            goal = kind.activation(
                network.currents(kind.to_rates(state), None if inputs is None else inputs[index[step]])
            )
            state, exposure = leak(state, goal, network.alpha), kind.activation_slope(goal).square()
            added = self.process_noise.square() * (1 + self.weight_error * exposure)
            state_variance = added.addcmul_(retained.square(), state_variance)
        return states, traces

    def first_rates(self, model: Parts, trial: Chunk) -> Tensor:
        # A local mean, unlike a smoother, ignores the weights, so a free run that was trained starts where it did.
        samples = model.measurement.raw_samples(trial).to(self.width.dtype)
        weights = (torch.arange(len(samples)).to(samples) / self.width).square().mul(-0.5).exp() + 1e-9
        rates = weights @ samples.nan_to_num() / (weights @ (samples == samples).to(samples) + 1e-30)
        return model.network.kind.reachable(model.measurement.invert(rates), 0.98)

    def forecast(self, estimate: Estimate, predicted: Tensor, horizon: int) -> Tensor:
        if estimate.memory is None:
            return predicted
        index = min(horizon, len(self.blend)) - 1
        return combine(estimate.memory, self.own_weights[index]).lerp_(predicted, self.blend[index])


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
