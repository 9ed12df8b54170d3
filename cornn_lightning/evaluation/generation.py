"""Recordings that a model makes by itself: noisy runs, seen through its measurement."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel, own_noise
from cornn_lightning.model.nuisance import CHANGE, KEPT, SPREAD
from cornn_lightning.model.own_noise import History, OwnNoise
from cornn_lightning.model.runs import rates_through, through_filter
from cornn_lightning.model.sensors import Sensor


@torch.no_grad()
def generated(
    model: DynamicalModel,
    trials: Trials,
    first_rates: Tensor,
    neurons: Tensor,
    spike: float | None,
    seed: int,
    conditions: list[int] | None = None,
) -> Tensor:
    """``(frames, neurons)`` in the user's units, for these trials end to end.

    ``spike`` is what one adds to a sample. With the index of each trial's condition, it gets that one's input.
    """
    # Two streams, so that two models with one seed are driven alike whatever their samples are.
    network, (driving, generator) = model.network, (torch.Generator().manual_seed(2 * seed + n) for n in (0, 1))
    measurement = model.measurement.of_neurons(neurons := neurons.to(network.device))

    def push(step: int) -> Tensor:
        noise = model.noise.draw((len(trials),), driving)
        return noise if conditions is None else noise + model.condition_means.input(conditions, step)

    runs = rates_through(model, trials, network.to_state(first_rates), push)
    traces = _filtered(torch.stack([rates.index_select(1, neurons) for rates in runs]), measurement.indicators)
    if model.own_noise is not None and isinstance(measurement, Sensor):
        samples = measurement.decode(
            torch.stack([*_with_own_noise(traces, measurement, model.own_noise, neurons, generator)])
        )
    else:
        shown = measurement.response(traces)
        shown += _nuisance(model, neurons, shown, generator)
        if measurement.counts and spike:
            expected = measurement.decode(shown).clamp(min=0) / spike
            samples = spike * torch.poisson(expected.cpu(), generator).to(expected)
        else:
            samples = measurement.decode(shown + measurement.noise.to(shown) * _normal(shown, generator))
    samples = samples.where(measurement.active, measurement.center.to(samples))
    samples = spike * (samples / spike).round_() if measurement.counts and spike else samples
    samples = _filtered(samples, measurement.smoothing).transpose(0, 1)
    return model.possible(torch.cat([run[:length] for run, length in zip(samples, trials.lengths, strict=True)]))


def _filtered(frames: Tensor, kept: Tensor) -> Tensor:
    return torch.stack(list(through_filter(frames, kept))) if kept.any() else frames


def _normal(like: Tensor, generator: torch.Generator) -> Tensor:
    """Drawn on the CPU, so that a seed gives the same on every device."""
    return torch.randn(like.shape, generator=generator).to(like)


def _with_own_noise(
    traces: Iterable[Tensor], sensor: Sensor, noise: OwnNoise, neurons: Tensor, generator: torch.Generator
) -> Iterator[Tensor]:
    """Each sample is drawn about what the network and the neuron's own past lead one to expect."""
    history = None
    for trace in traces:
        shown, dispersion = (1 + trace) / 2, noise.dispersion[neurons, int(history is None)]
        history = history or History(*trace.new_zeros(2, len(trace), len(sensor.memory), len(neurons)))
        expected, onward = own_noise.advance(sensor, noise, neurons, history, shown)
        sample = sensor.draw(expected, dispersion, generator)
        history = onward._replace(errors=onward.errors + (sample - expected).unsqueeze(1))
        yield 2 * sample - 1


def _nuisance(model: DynamicalModel, neurons: Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
    """The drift and the artefacts, as ``(frames, trials, neurons)``. The driving noise holds the hidden inputs."""

    def course(kept: Tensor) -> Tensor:
        draws = _normal(like.new_empty(*like.shape[:2], len(kept)), generator)
        draws[1:] *= ((1 + kept) / (1 - kept).clamp(min=1e-6)).sqrt()
        return _filtered(draws, kept)

    nuisance = model.nuisance
    added = course(nuisance.artefact_prior[:, KEPT]) @ nuisance.artefact_loadings[neurons].T
    if len(nuisance.drift):
        change, spread = nuisance.drift[neurons, CHANGE], nuisance.drift[neurons, SPREAD].clamp(min=1e-12)
        added += spread.sqrt() * course((-change / (2 * spread)).exp())
    return added
