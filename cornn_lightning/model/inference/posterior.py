"""What a low-rank model says of a recording, from the frames on both sides of each moment."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import own_noise, state
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.expansion import Drive, step_errors
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.inference.latent_filter import frames_of, parts_of
from cornn_lightning.model.inference.tuning import (
    Parts,
    activation,
    currents,
    light_trace,
    outer,
    quadratic,
    through_indicator,
)
from cornn_lightning.optim.precision import own_precision

_CONTEXT = 256
_MOST_BLOCK_VALUES, MOST_SAMPLES = 2**22, 2**26


class Inferred(NamedTuple):
    """Of the frames that a chunk answers for, in the network's units.

    Attributes:
        rates: Their mean, or that of the trace which an indicator makes of them.
        deviation: Of those.
    """

    chunk: Chunk
    latents: Tensor
    rates: Tensor
    deviation: Tensor
    log_likelihood: float


def frames_held(model: state.Parts) -> int:
    """How many frames one chain may have."""
    size = parts_of(model).network.rank * (1 + model.measurement.has_indicator)
    return max(min(_MOST_BLOCK_VALUES // max(size, 8) ** 2, MOST_SAMPLES // model.network.n_neurons), 8 * _CONTEXT)


@torch.no_grad()
def inferred(
    model: state.Parts, trials: Trials, deconvolve: bool, tuning_covariance: Tensor | None = None
) -> Iterator[Inferred]:
    """With the covariance of each neuron's tuning, the deviation allows for the errors of the fit too."""
    parts = parts_of(model)
    for plan in trials.plan(_CONTEXT, _CONTEXT, frames_held(model)):
        with own_precision():
            frames = frames_of(model, chunk := model.checked_chunk(trials.load(plan)))
            (belief, bound), rows = beliefs.smoothed(parts, frames), chunk.origins(0)
            pairs = [
                _rates(parts, frames, group, belief, deconvolve, tuning_covariance) for group in frames.groups
            ]
        rates, deviation = (torch.cat([each[rows] for each in part], dim=1) for part in zip(*pairs, strict=True))
        # A long trial's pieces overlap, and each counts for its own share.
        latents = belief.mean[rows, : parts.network.rank].to(rates)
        yield Inferred(chunk, latents, rates, deviation, bound * len(rates) / frames.length)


def _rates(
    parts: Parts,
    frames: Frames,
    group: Group,
    belief: Marginals,
    deconvolve: bool,
    tuning_covariance: Tensor | None,
) -> tuple[Tensor, Tensor]:
    current, variance = currents(parts, frames, group, belief)
    mean, slope = activation(current, variance)
    rank, light = parts.network.rank, light_trace(parts, frames, group)
    latents, columns = belief.mean[:, :rank], [slope, mean] + ([] if light is None else [slope * light])
    if parts.indicator and not deconvolve:
        columns = [through_indicator(part, parts.indicator, frames.follows) for part in columns]
        latents = belief.mean[:, rank:]
        variance = quadratic(belief.covariance[:, rank:, rank:], parts.network.loadings[group.neurons])
    slope, mean, *by_gain = columns
    variance *= slope.square()
    if tuning_covariance is not None:
        others = [mean, mean.new_ones(()), *by_gain]
        variance += _tuning_variance(tuning_covariance[group.neurons], latents, slope, others)
    return 2 * mean - 1, 2 * variance.clamp_(min=0).sqrt_()


def _tuning_variance(covariance: Tensor, latents: Tensor, slope: Tensor, others: list[Tensor]) -> Tensor:
    """``J C J^T``, for the Jacobian ``[slope * latents, slope, *others]`` of each sample.

    It is summed in float64: the errors of a neuron's baseline, floor and range are large, and nearly cancel.
    """
    regressors = torch.nn.functional.pad(latents, (0, 1), value=1)
    size = regressors.shape[1]
    variance = (outer(regressors, regressors) @ covariance[:, :size, :size].flatten(1).T).mul_(slope).mul_(slope)
    for index, column in enumerate(others, size):
        row = (2 * regressors @ covariance[:, index, :size].T).mul_(slope)
        for other, second in enumerate(others, size):
            row.addcmul_(second, covariance[:, index, other])
        variance.addcmul_(row, column)
    return variance


@torch.no_grad()
def drift(model: state.Parts, chunk: Chunk, rates: Tensor) -> Tensor:
    """The slow part of what these smoothed rates leave of the frames that the chunk answers for."""
    parts, rows = parts_of(model), chunk.origins(0)
    if not parts.own_noise.has_drift:
        return torch.zeros_like(rates)
    samples, follows = model.measurement.raw_samples(chunk)[rows].to(rates), (chunk.before[rows] > 0).to(rates)
    follows[:1] = 0
    return 2 * own_noise.drift(parts.sensor, parts.own_noise, (samples + 1) / 2, (rates + 1) / 2, follows[:, None])


@torch.no_grad()
def step_noise(model: state.Parts, chunk: Chunk) -> Tensor:
    """The covariance of the errors of the latent state's steps in this chunk."""
    parts, frames = parts_of(model), frames_of(model, chunk)
    (belief, _), drive, rank = beliefs.smoothed(parts, frames), Drive(parts, frames.length), parts.network.rank
    for group in frames.groups:
        drive.add(group.neurons, activation(*currents(parts, frames, group, belief)))
    mean = step_errors(belief, drive.step(belief.mean[:, :rank], frames.inputs))[chunk.before > 0].mean(0)
    return (mean + mean.T) / 2
