"""The state estimate of a low-rank model, and its forecast: the mean of what will be recorded."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows
from cornn_lightning.model import own_noise, state
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.expansion import Drive
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.inference.tuning import Activation, Parts, chord, currents, light_trace, quadratic
from cornn_lightning.model.inference.view import View
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.own_noise import History
from cornn_lightning.model.sensors import Sensor
from cornn_lightning.model.state import Estimate, StateEstimate
from cornn_lightning.model.windows import fill_missing


def parts_of(model: state.Parts) -> Parts:
    network, sensor = model.network, model.measurement
    assert isinstance(network, LowRankNetwork) and isinstance(sensor, Sensor) and model.own_noise is not None
    return Parts(network, sensor, model.own_noise, model.stimulation_gain)


def frames_of(model: state.Parts, chunk: Chunk) -> Frames:
    return Frames(chunk, model.measurement, model.network.dtype, model.stimulation_delay)


class _Carried(NamedTuple):
    """What a group of neurons takes from one frame to the next, for each origin."""

    neurons: slice
    light: Tensor
    trace: Tensor
    history: History


class LatentFilter(StateEstimate):
    """An iterated Gaussian filter of the latent state. Forecasts carry its uncertainty through the network."""

    lookback = 512
    has_memory = True

    @torch.no_grad()
    def forward(self, model: state.Parts, recorded: Tensor, chunk: Chunk, rows: Rows) -> Estimate:
        parts, frames = parts_of(model), frames_of(model, chunk)
        belief, rank = beliefs.filtered(parts, frames), parts.network.rank
        carried = [_carried(parts, frames, group, belief, rows) for group in frames.groups]
        now = Marginals(belief.mean[rows, :rank], belief.covariance[rows, :rank, :rank])
        rates = torch.cat([_currents(parts, now, each).tanh_() for each in carried], dim=1)
        trace = 2 * torch.cat([each.trace for each in carried], dim=1) - 1
        if model.measurement.smoothing:
            trace = fill_missing(recorded, chunk.before)[rows].to(trace)
        return Estimate(rates, trace=trace, belief=(now, carried))

    @torch.no_grad()
    def first_rates(self, model: state.Parts, chunk: Chunk) -> Tensor:
        parts, frames = parts_of(model), frames_of(model, chunk)
        (belief, _), firsts = beliefs.smoothed(parts, frames, most_steps=4), chunk.before == 0
        return torch.cat([currents(parts, frames, group, belief)[0][firsts] for group in frames.groups], 1).tanh()

    @torch.no_grad()
    def run_ahead(
        self, model: state.Parts, estimate: Estimate, chunk: Chunk, rows: Rows, horizons: list[int]
    ) -> Iterator[Tensor]:
        parts, (belief, carried), shown = parts_of(model), estimate.belief, estimate.trace
        light = chunk.light(model.stimulation_delay)
        assert shown is not None
        active = [_activation(parts, belief, each) for each in carried]
        for done, horizon in itertools.pairwise([0, *horizons]):
            for ahead in range(done, horizon):
                drive, inputs = Drive(parts, len(belief.mean)), model.drive(chunk.inputs_at(rows, ahead))
                for each, own in zip(carried, active, strict=True):
                    drive.add(each.neurons, own)
                mean, jacobian = drive.step(belief.mean, drive.mean[:, :0] if inputs is None else inputs)
                belief = Marginals(mean, jacobian @ belief.covariance @ jacobian.mT + parts.network.process_noise)
                lit = None if light is None else light[chunk.later(rows, ahead)]
                steps = [_advance(parts, belief, each, lit) for each in carried]
                carried, active, expected = map(list, zip(*steps, strict=True))
                sample = 2 * torch.cat(expected, dim=1) - 1
                shown = sample.lerp(shown, float(model.measurement.smoothing))
            yield shown


def _carried(parts: Parts, frames: Frames, group: Group, belief: Marginals, rows: Rows) -> _Carried:
    at, light = View(parts, frames, group, belief).prediction, light_trace(parts, frames, group)
    history = History(*(part[rows] for part in at.history))
    return _Carried(
        group.neurons, at.shown.new_zeros(()) if light is None else light[rows], at.shown[rows], history
    )


def _currents(parts: Parts, belief: Marginals, each: _Carried) -> Tensor:
    network = parts.network
    own = torch.addmm(
        network.baseline[each.neurons], belief.mean.to(network.dtype), network.loadings[each.neurons].T
    )
    return own.addcmul_(each.light, parts.light_gain[each.neurons])


def _activation(parts: Parts, belief: Marginals, each: _Carried) -> Activation:
    variance = quadratic(belief.covariance, parts.network.loadings[each.neurons])
    return chord(_currents(parts, belief, each), variance)


def _advance(
    parts: Parts, belief: Marginals, each: _Carried, light: Tensor | None
) -> tuple[_Carried, Activation, Tensor]:
    """To the frame of this belief. The last is its expected sample."""
    given = 0 if light is None else light[:, each.neurons].to(each.light.dtype)
    each = each._replace(light=each.light + parts.alpha * (given - each.light))
    own = _activation(parts, belief, each)
    trace = own.mean.lerp(each.trace, parts.indicator)
    expected, history = own_noise.advance(parts.sensor, parts.own_noise, each.neurons, each.history, trace)
    return each._replace(trace=trace, history=history), own, expected
