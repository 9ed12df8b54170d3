"""A state estimate that runs the network itself, and corrects it with each new frame."""

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model.nuisance import CHANGE, KEPT, SPREAD, Nuisance
from cornn_lightning.model.state import Estimate, Parts, StateEstimate
from cornn_lightning.model.windows import LOOKBACK, fill_missing

_BURN_IN, _SEGMENT = 96, 160


class Observer(StateEstimate):
    """An extended Kalman filter in which the neurons' errors are independent, given the shared signals.

    A neuron's state is its leaking variable, its indicator's trace and its drift. The shared signals are the
    artefacts and the hidden inputs.

    Long trials are cut into segments that run side by side, each after frames in which it forgets its start.

    Attributes:
        process_noise: The deviation of the noise that drives each neuron's leaking variable in a frame.
        weight_error: By what factor the errors of the weights add to that noise's variance, at full slope.
        width: Of the Gaussian under which local means estimate the rates best, in frames.
        is_two_stage: False in a model from a file before version 7. Its neurons' errors then depend on neither
            each other nor the signals, and its hidden inputs count as process noise.
    """

    lookback = LOOKBACK
    has_memory = True
    process_noise: Tensor
    weight_error: Tensor
    width: Tensor
    is_two_stage: Tensor

    def __init__(self, n_neurons: int) -> None:
        super().__init__()
        self.register_buffer("process_noise", torch.ones(n_neurons))
        self.register_buffer("weight_error", torch.tensor(4.0))
        self.register_buffer("width", torch.tensor(1.0))
        self.register_buffer("is_two_stage", torch.tensor(True))

    def forward(self, model: Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        dtype, measurement = self.process_noise.dtype, model.measurement
        index, answers = _segments(chunk, rows)
        samples = measurement.raw_samples(chunk).to(dtype)
        found = self._run(model, samples, model.drive(chunk.inputs), chunk.light(model.stimulation_delay), index)
        place = index.new_zeros(len(samples)).index_put_((index[answers],), answers.flatten().nonzero()[:, 0])
        means, signals = (part.flatten(0, 1).index_select(0, place[rows]) for part in found)
        states, trace, drift, nuisance = means[:, 0], means[:, 1], means[:, 2:].sum(1), model.nuisance
        artefacts, hidden = signals.tensor_split([len(nuisance.artefact_prior)], 1)

        def added(horizon: int) -> Tensor:
            return drift + (artefacts * nuisance.artefact_prior[:, KEPT] ** horizon) @ nuisance.artefact_loadings.T

        def hidden_currents(horizon: int) -> Tensor:
            return (hidden * nuisance.hidden_prior[:, KEPT] ** horizon) @ nuisance.hidden_loadings.T

        if measurement.smoothing:
            trace = fill_missing(recorded, chunk.before)[rows].to(dtype) - added(0)
        return Estimate(
            model.network.to_rates(states),
            trace=trace if measurement.blur else None,
            added=added if nuisance.has_terms else None,
            hidden_currents=hidden_currents if hidden.shape[1] else None,
        )

    @torch.inference_mode()  # the time goes into the many small calls, which this shortens
    def _run(
        self, model: Parts, samples: Tensor, inputs: Tensor | None, light: Tensor | None, index: Tensor
    ) -> tuple[Tensor, Tensor]:
        """After each of the rows ``(steps, segments)`` in ``index``: the neurons' states, and the artefacts."""
        network, measurement, nuisance, kind = model.network, model.measurement, model.nuisance, model.network.kind
        kept, alpha = measurement.indicators.to(samples), network.alpha.to(samples)
        fresh, stays, least_noise = 1 - kept, 1 - alpha, measurement.noise.to(samples).square().clamp(min=1e-10)
        process = self.process_noise.square()
        at_full_slope = process * self.weight_error
        # Drift that is mistaken for a rate pushes for as long as the targets remember: (2 - alpha) / alpha frames.
        passed_on = network.recurrent_weight.T.square() * (alpha * (2 - alpha) * self.is_two_stage)
        if not self.is_two_stage:
            # An input pushes the same way for as long as it lasts, or as the neuron remembers.
            hidden = nuisance.hidden_loadings.square() * nuisance.hidden_times.minimum(1 / alpha[:, None])
            at_full_slope += alpha.square() * hidden.sum(1)
        seen, samples = (samples == samples).to(samples), samples.nan_to_num()

        mean = samples.new_zeros(2 + bool(len(nuisance.drift)), index.shape[1], len(alpha))
        covariance = mean.new_zeros(len(mean), *mean.shape)
        variances = covariance.diagonal().movedim(-1, 0).fill_(1)
        if len(nuisance.drift):
            variances[2] = nuisance.drift[:, SPREAD]
        signals = _SharedSignals(nuisance, mean, bool(self.is_two_stage))
        (state, trace, *drift), (state_variance, *_), by_segment = mean, variances, mean.transpose(0, 1)
        of_state, of_trace, *of_drift = covariance
        with_state, with_trace, *_ = covariance.unbind(1)
        means, courses = (part.new_empty(len(index), *part.shape) for part in (by_segment, signals.mean))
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
            if signals.count:
                signals.effects[1].mul_(kept).addcmul_(signals.effects[0], slope.unsqueeze(1))
                innovation = signals.correct(mean, innovation, precision, gain)
            mean.addcmul_(gain, innovation)
            covariance.addcmul_(gain, with_sample.unsqueeze(1), value=-1)
            means[step], courses[step] = by_segment, signals.mean

            currents = network.currents(kind.to_rates(state), None if inputs is None else inputs[rows])
            if light is not None:
                currents += model.stimulation_gain * light[rows]
            if signals.count:
                currents.addmm_(signals.mean, signals.to_current)
            slope = kind.activation_slope(goal := kind.quick_activation(currents))
            if signals.count:
                signals.effects[0].lerp_(signals.to_current * slope.unsqueeze(1), alpha)
            mistaken = state_variance.minimum(variances[2]) * kind.rate_slope(state).square() if drift else None
            of_current = at_full_slope if mistaken is None else torch.addmm(at_full_slope, mistaken, passed_on)
            state.lerp_(goal, alpha)
            of_state.mul_(stays)
            with_state.mul_(stays)
            state_variance.clamp_(min=0).add_(process).addcmul_(slope.square(), of_current)
            if signals.count:
                signals.advance(covariance)
            if drift:
                variances[2].add_(nuisance.drift[:, CHANGE])
        return means, courses

    def first_rates(self, model: Parts, chunk: Chunk) -> Tensor:
        # A local mean, unlike a smoother, ignores the weights, so a free run that was trained starts where it did.
        samples, trial = (
            model.measurement.raw_samples(chunk).to(self.width.dtype),
            (chunk.before == 0).cumsum(0) - 1,
        )
        weights = (chunk.before.to(samples) / self.width).square().mul(-0.5).exp().unsqueeze(1) + 1e-9
        total, weight = (
            samples.new_zeros(len(chunk.pieces), samples.shape[1]).index_add_(0, trial, weights * part)
            for part in (samples.nan_to_num(), samples == samples)
        )
        rates = total / (weight + 1e-30)
        return model.network.kind.reachable(model.measurement.invert(rates), 0.98)


class _SharedSignals:
    """The second stage of the filter (Friedland, 1969): each segment's artefacts, and then hidden inputs.

    Attributes:
        mean: ``(segments, signals)``.
        effects: ``(parts of a state, segments, signals, neurons)``: by how much each neuron's state is off, for a
            unit by which a signal is.
    """

    def __init__(self, nuisance: Nuisance, states: Tensor, is_two_stage: bool) -> None:
        artefacts, hidden = nuisance.artefact_loadings.T, nuisance.hidden_loadings.T[: None if is_two_stage else 0]
        self.to_sample, self.to_current = torch.cat([artefacts, 0 * hidden]), torch.cat([0 * artefacts, hidden])
        self.count, self._is_two_stage = len(self.to_sample), is_two_stage
        self._kept = torch.cat([nuisance.artefact_prior, nuisance.hidden_prior])[: self.count, KEPT].double()
        self.mean = states.new_zeros(states.shape[1], self.count)
        self.effects = states.new_zeros(len(states), *self.mean.shape, states.shape[2])
        self._covariance = self._precision = torch.eye(self.count).to(self._kept)

    def correct(self, states: Tensor, innovation: Tensor, precision: Tensor, gain: Tensor) -> Tensor:
        """Take in a frame, move the states along, and give what is left of the innovations."""
        shown = self.effects[1:].sum(0).add_(self.to_sample)
        weighted, innovation = (shown * precision.unsqueeze(1)).double(), innovation - self.mean @ self.to_sample
        self._covariance = _inverse(weighted @ shown.double().mT + self._precision)
        change = (self._covariance @ (weighted @ innovation.double().unsqueeze(2))).to(innovation).mT
        self.mean += change[:, 0]
        states += (change @ self.effects)[:, :, 0]
        self.effects.addcmul_(gain.unsqueeze(2), shown, value=-self._is_two_stage)
        return innovation - (change @ shown)[:, 0]

    def advance(self, own_covariance: Tensor) -> None:
        """Step to the next frame. What the new signals do not tell of the old adds to each neuron's own error."""
        carried = self._covariance * self._kept
        self._precision = _inverse(self._kept.unsqueeze(1) * carried + (1 - self._kept.square()).diag())
        backward = carried @ self._precision
        lost = (self._covariance - backward @ carried.mT).to(self.effects) @ self.effects
        own_covariance += (lost.unsqueeze(1) * self.effects).sum(3)
        self.effects = backward.mT.to(self.effects) @ self.effects
        self.mean *= self._kept.to(self.mean)


def _inverse(matrices: Tensor) -> Tensor:
    """Of positive definite matrices. A check for errors would wait for the device in every frame."""
    return torch.linalg.inv_ex(matrices).inverse


def _segments(chunk: Chunk, rows: Rows) -> tuple[Tensor, Tensor]:
    """The row that each segment reads at each step, and whether it answers for it; both ``(steps, segments)``."""
    # They begin at fixed frames of the trial, so that it does not matter where the chunks are cut.
    found = [
        (max(start - _BURN_IN, span.start), max(start, own), min(start + _SEGMENT, span.stop))
        for piece, span in chunk.spans()
        for own in [span.start + piece.lead]
        for start in range(own - (piece.first_frame + piece.lead) % _SEGMENT, span.stop - piece.trail, _SEGMENT)
    ]
    n_steps = max((stop - first for first, _, stop in found), default=0)
    first, start, stop = torch.tensor(found, dtype=torch.long, device=chunk.activity.device).reshape(-1, 3).T
    index = first + torch.arange(n_steps, device=first.device).unsqueeze(1)
    return index.minimum(stop - 1), (index >= start) & (index < stop)
