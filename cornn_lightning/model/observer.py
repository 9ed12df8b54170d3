"""A state estimate that runs the network itself, and corrects it with each new frame."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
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
        found = self._run(model, samples, model.drive(chunk.inputs), chunk.light(model.stimulation_delay), index)
        place = index.new_zeros(len(samples)).index_put_((index[answers],), answers.flatten().nonzero()[:, 0])
        means, artefacts = (part.flatten(0, 1).index_select(0, place[rows]) for part in found)
        states, trace, drift, nuisance = means[:, 0], means[:, 1], means[:, 2:].sum(1), model.nuisance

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

    @torch.inference_mode()  # the time goes into the many small calls, which this shortens
    def _run(
        self, model: Parts, samples: Tensor, inputs: Tensor | None, light: Tensor | None, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        """After each of the rows ``(steps, segments)`` in ``index``: the neurons' states, and the artefacts."""
        network, measurement, nuisance, kind = model.network, model.measurement, model.nuisance, model.network.kind
        kept, alpha = measurement.indicators.to(samples), network.alpha.to(samples)
        fresh, stays, least_noise = 1 - kept, 1 - alpha, measurement.noise.to(samples).square().clamp(min=1e-10)
        # An input pushes the same way for as long as it lasts, or as the neuron remembers.
        hidden = nuisance.hidden_loadings.square() * nuisance.hidden_times.minimum(1 / alpha[:, None])
        process = self.process_noise.square()
        at_full_slope = process * self.weight_error + alpha.square() * hidden.sum(1)
        seen, samples = (samples == samples).to(samples), samples.nan_to_num()

        has_drift, artefacts = len(nuisance.drift) > 0, _Artefacts(nuisance, index.shape[1])
        mean = samples.new_zeros(2 + has_drift, index.shape[1], len(alpha))
        covariance = mean.new_zeros(len(mean), *mean.shape)
        variances = covariance.diagonal().movedim(-1, 0).fill_(1)
        if has_drift:
            variances[2] = nuisance.drift[:, SPREAD]
        (state, trace, *drift), (state_variance, *_), by_segment = mean, variances, mean.transpose(0, 1)
        of_state, of_trace, *of_drift = covariance
        with_state, with_trace, *_ = covariance.unbind(1)
        means, courses = (part.new_empty(len(index), *part.shape) for part in (by_segment, artefacts.mean))
        for step, rows in enumerate(index):
            slope = kind.rate_slope(state).clamp(min=0.02).mul_(fresh)
            trace.lerp_(kind.to_rates(state), fresh)
            of_trace.mul_(kept).addcmul_(of_state, slope)
            with_trace.mul_(kept).addcmul_(with_state, slope)

            sample = samples.index_select(0, rows)
            innovation, noise = measurement.innovation(
                sample.sub_(*drift) if drift else sample, trace, least_noise
            )
            with_sample = of_trace + of_drift[0] if drift else of_trace.clone()
            spread = with_sample[1] + with_sample[2] if drift else with_sample[1]
            precision = seen.index_select(0, rows).div_(spread.clamp(min=0).add_(noise))
            gain = with_sample * precision
            mean.addcmul_(gain, artefacts.remove(innovation, precision))
            covariance.addcmul_(gain, with_sample.unsqueeze(1), value=-1)
            means[step], courses[step] = by_segment, artefacts.mean

            currents = network.currents(kind.to_rates(state), None if inputs is None else inputs[rows])
            if light is not None:
                currents += model.stimulation_gain * light[rows]
            state.lerp_(goal := kind.quick_activation(currents), alpha)
            of_state.mul_(stays)
            with_state.mul_(stays)
            state_variance.clamp_(min=0).add_(process).addcmul_(
                kind.activation_slope(goal).square(), at_full_slope
            )
            if drift:
                variances[2].add_(nuisance.drift[:, CHANGE])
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
        self.mean, kept = self.kept.new_zeros(n_segments, len(self.kept)), self.kept.double()
        self._covariance, self._stays, self._fresh = (
            torch.diag(1 + 0 * kept),
            kept.outer(kept),
            (1 - kept**2).diag(),
        )
        self._products = (self.loadings.unsqueeze(1).double() * self.loadings.unsqueeze(2)).flatten(1)

    def remove(self, innovation: Tensor, precision: Tensor) -> Tensor:
        """Step to the next frame, and give the innovations less what the artefacts explain."""
        if not self.kept.numel():
            return innovation
        prior = torch.addcmul(self._fresh, self._covariance, self._stays)
        information = (precision.double() @ self._products).unflatten(1, self._stays.shape)
        self._covariance, self.mean = information.add_(prior.inverse()).inverse(), self.mean * self.kept
        pull = innovation.addmm(self.mean, self.loadings.T, alpha=-1).mul_(precision) @ self.loadings
        self.mean += (self._covariance * pull.unsqueeze(1)).sum(2)
        return innovation.addmm(self.mean, self.loadings.T, alpha=-1)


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
