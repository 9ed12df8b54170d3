"""A state estimate that runs the network itself, and corrects it with each new frame."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.leak import leak
from cornn_lightning.model.nuisance import CHANGE, KEPT, SPREAD, Nuisance
from cornn_lightning.model.state import Estimate, Parts, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, fill_missing

_BURN_IN, _SEGMENT = 96, 160


class Observer(StateEstimate):
    """An extended Kalman filter that keeps each neuron's own uncertainty, and no covariance between neurons.

    A neuron's state is its leaking variable, its indicator's trace and its drift. The artefacts are estimated from
    all neurons together, and the hidden inputs count as process noise.

    Long trials are cut into segments that run side by side, each after frames in which it forgets its start.

    Attributes:
        process_noise: The deviation of the noise that drives each neuron's leaking variable in a frame.
        weight_error: By what factor the errors of the weights add to that noise's variance, at full slope.
        width: Of the Gaussian under which local means estimate the rates best, in frames.
    """

    lookback = LOOKBACK
    has_memory = True
    process_noise: Tensor
    weight_error: Tensor
    width: Tensor

    def __init__(self, n_neurons: int) -> None:
        super().__init__()
        self.register_buffer("process_noise", torch.ones(n_neurons))
        self.register_buffer("weight_error", torch.tensor(4.0))
        self.register_buffer("width", torch.tensor(1.0))

    def forward(self, model: Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        dtype, measurement = self.process_noise.dtype, model.measurement
        index, answers = _segments(chunk, rows)
        samples = measurement.raw_samples(chunk).to(dtype)
        found = self._run(model, samples[index], model.drive(chunk.inputs), chunk.stimulation, index)
        means, courses = (part.new_zeros(len(samples), *part.shape[2:]) for part in found)
        means[index[answers]], courses[index[answers]] = (part[answers] for part in found)
        (states, trace, drift), artefacts, nuisance = means[rows].unbind(1), courses[rows], model.nuisance

        def added(horizon: int) -> Tensor:
            return drift + (artefacts * nuisance.artefact_prior[:, KEPT] ** horizon) @ nuisance.artefact_loadings.T

        if measurement.smoothing:
            trace = fill_missing(recorded, chunk.before)[rows].to(dtype) - added(0)
        return Estimate(
            model.network.to_rates(states),
            None,
            trace if measurement.blur else None,
            added if nuisance.has_terms else None,
        )

    def _run(
        self, model: Parts, samples: Tensor, inputs: Tensor | None, light: Tensor | None, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        """After each of ``(steps, segments, neurons)`` samples: the neurons' states, and the artefacts."""
        network, measurement, nuisance, kind = model.network, model.measurement, model.nuisance, model.network.kind
        kept, alpha = measurement.indicators.to(samples), network.alpha.to(samples)
        noise = measurement.noise.to(samples).square().clamp(min=1e-10)
        drift = nuisance.drift if len(nuisance.drift) else samples.new_zeros(1, 3)
        # An input pushes the same way for as long as it lasts, or as the neuron remembers.
        hidden = alpha.square() * (
            nuisance.hidden_loadings.square() * nuisance.hidden_times.minimum(1 / alpha[:, None])
        ).sum(1)
        process, at_full_slope = (
            self.process_noise.square(),
            self.process_noise.square() * self.weight_error + hidden,
        )
        artefacts = _Artefacts(nuisance, samples.shape[1])
        seen, samples = ~samples.isnan(), samples.nan_to_num()
        means, courses = (
            samples.new_empty(*index.shape, 3, len(alpha)),
            samples.new_empty(len(samples), *artefacts.mean.shape),
        )
        mean, covariance = samples.new_zeros(3, *samples.shape[1:]), samples.new_zeros(3, 3, *samples.shape[1:])
        covariance[0, 0], covariance[1, 1], covariance[2, 2] = 1, 1, drift[:, SPREAD]
        for step, sample in enumerate(samples):
            slope = kind.rate_slope(mean[0]).clamp(min=0.02).mul_(1 - kept)
            mean[1] = kind.to_rates(mean[0]).lerp(mean[1], kept)
            covariance[1].mul_(kept).addcmul_(covariance[0], slope)
            covariance[:, 1].mul_(kept).addcmul_(covariance[:, 0], slope)

            innovation, variance = measurement.innovation(sample - mean[2], mean[1], noise)
            with_sample = covariance[:, 1] + covariance[:, 2]
            precision = seen[step] / ((with_sample[1] + with_sample[2]).clamp_(min=0) + variance)
            gain = with_sample * precision
            mean.addcmul_(gain, artefacts.remove(innovation, precision))
            covariance.addcmul_(gain, with_sample.unsqueeze(1), value=-1)
            means[step], courses[step] = mean.transpose(0, 1), artefacts.mean

            drive = None if inputs is None else inputs[index[step]]
            currents = network.currents(kind.to_rates(mean[0]), drive)
            if light is not None:
                currents += model.stimulation_gain * light[index[step]]
            goal = kind.activation(currents)
            mean[0] = leak(mean[0], goal, alpha)
            covariance[0] *= 1 - alpha
            covariance[:, 0] *= 1 - alpha
            covariance[0, 0].clamp_(min=0).add_(process).addcmul_(
                kind.activation_slope(goal).square(), at_full_slope
            )
            covariance[2, 2] += drift[:, CHANGE]
        return means, courses

    def first_rates(self, model: Parts, trial: Chunk) -> Tensor:
        # A local mean, unlike a smoother, ignores the weights, so a free run that was trained starts where it did.
        samples = model.measurement.raw_samples(trial).to(self.width.dtype)
        weights = (torch.arange(len(samples)).to(samples) / self.width).square().mul(-0.5).exp() + 1e-9
        rates = weights @ samples.nan_to_num() / (weights @ (samples == samples).to(samples) + 1e-30)
        return model.network.kind.reachable(model.measurement.invert(rates), 0.98)


class _Artefacts:
    """A Kalman filter for the artefacts of each segment, to which the neurons' own uncertainty is noise."""

    def __init__(self, nuisance: Nuisance, n_segments: int) -> None:
        self.loadings, self.kept = nuisance.artefact_loadings, nuisance.artefact_prior[:, KEPT]
        self.mean, self.covariance = self.kept.new_zeros(n_segments, len(self.kept)), torch.diag(1 + 0 * self.kept)

    def remove(self, innovation: Tensor, precision: Tensor) -> Tensor:
        """Step to the next frame, and give the innovations less what the artefacts explain."""
        if not len(self.kept):
            return innovation
        prior = self.covariance * self.kept.outer(self.kept) + torch.diag(1 - self.kept.square())
        weighted, self.mean = precision.unsqueeze(1) * self.loadings.T, self.mean * self.kept
        self.covariance = (
            (prior.double().inverse() + weighted.double() @ self.loadings.double()).inverse().to(prior)
        )
        self.mean += (self.covariance @ (weighted @ (innovation - self.mean @ self.loadings.T).unsqueeze(2)))[
            ..., 0
        ]
        return innovation - self.mean @ self.loadings.T


def _segments(chunk: Chunk, rows: Rows) -> tuple[Tensor, Tensor]:
    """The row that each segment reads at each step, and whether it answers for it; both ``(steps, segments)``."""
    # They begin at fixed frames of the trial, so that it does not matter where the chunks are cut.
    found = [
        (max(start - _BURN_IN, span.start), max(start, own), min(start + _SEGMENT, span.stop))
        for piece, span in chunk.spans()
        for own in [span.start + piece.lead]
        for start in range(own - (piece.first_frame + piece.lead) % _SEGMENT, span.stop - piece.trail, _SEGMENT)
    ]
    first, start, stop = torch.tensor(found, dtype=torch.long, device=chunk.activity.device).reshape(-1, 3).T
    index = first + torch.arange(int((stop - first).max()) if found else 0, device=first.device).unsqueeze(1)
    return index.minimum(stop - 1), (index >= start) & (index < stop)
