"""Each neuron's own noise, which has a colour: its past errors say what its next one will be."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cornn_lightning.model.inference.chain import earlier, leaky_sum, reversed_leaky_sum, sum_on_both_sides
from cornn_lightning.model.inference.frames import Group
from cornn_lightning.model.sensors import Sensor

_NO_WEIGHT = 1e-10


class OwnNoise(nn.Module):
    """``expected_t = shown_t + exposure_t sum_j weight_j excess_j``, with ``shown`` from the network alone.

    ``excess_j`` is the sum of ``sample - shown`` over the frames before ``t``, fading by ``Sensor.memory[j]`` in a
    frame, over the same sum of the exposure. For traces that is 1 in each frame, which makes the noise
    autoregressive. For counts it is ``shown``, which makes it a gain. All is in shares of the neuron's range.

    Attributes:
        weight: ``(neurons, memories)``.
        dispersion: ``(neurons, 2)``: for ``Sensor.log_prob``, of a sample that follows another and of one that
            does not.
        has_drift: Whether the slowest memory matters.
    """

    weight: Tensor
    dispersion: Tensor
    has_drift: Tensor

    def __init__(self, n_neurons: int, n_memories: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(n_neurons, n_memories))
        self.register_buffer("dispersion", torch.ones(n_neurons, 2))
        self.register_buffer("has_drift", torch.tensor(False))

    def as_white(self) -> "OwnNoise":
        """Noise of the same size, without a colour."""
        white = OwnNoise(*self.weight.shape).to(self.weight)
        white.dispersion.copy_(self.dispersion[:, 1:])
        return white


class History(NamedTuple):
    """The fading sums after each frame, as ``(frames, memories, neurons)``."""

    errors: Tensor
    exposure: Tensor


class Prediction(NamedTuple):
    """Of each sample, from the network's trace and the neuron's own past. As ``(frames, neurons)``.

    Attributes:
        samples: In shares of the neuron's present range.
        excess: ``(frames, memories, neurons)``.
        inverse_exposure: Likewise: what the sum of errors was multiplied by.
        gain: The derivative of ``expected`` by this frame's trace.
        carry: Minus that by the trace of the frame before.
        precision: Of the sample; 0 where it is missing.
    """

    samples: Tensor
    shown: Tensor
    expected: Tensor
    history: History
    excess: Tensor
    inverse_exposure: Tensor
    gain: Tensor
    carry: Tensor
    dispersion: Tensor
    precision: Tensor


def memories(sensor: Sensor, like: Tensor) -> Tensor:
    """``(memories, 1)``."""
    return like.new_tensor(sensor.memory).unsqueeze(1)


def _over_memories(values: Tensor) -> Tensor:
    """Their sum. For so short an axis, ``sum`` takes three times as long."""
    return reduce(torch.add, values.unbind(1))


def inverse_exposure(sensor: Sensor, exposure: Tensor, dispersion: Tensor) -> Tensor:
    """Counts begin with one spike's worth of evidence for a gain of 1."""
    return (exposure + (dispersion if sensor.is_multiplicative else _NO_WEIGHT)).reciprocal_()


def in_present_units(sensor: Sensor, group: Group) -> Tensor:
    """The samples as shares of each neuron's range, which may have moved since the group was made."""
    center, scale = sensor.center[group.neurons], sensor.scale[group.neurons]
    offset, gain = (group.origin - (center - scale)) / (2 * scale), group.unit / (2 * scale)
    return torch.addcmul(offset.to(group.samples), group.samples, gain.to(group.samples))


def predict(sensor: Sensor, noise: OwnNoise, group: Group, follows: Tensor, shown: Tensor) -> Prediction:
    samples, seen = in_present_units(sensor, group), group.seen
    weight, (usual, fresh) = noise.weight[group.neurons].T, noise.dispersion[group.neurons].T
    kept = memories(sensor, shown) * follows.unsqueeze(1)
    exposure = shown * seen if sensor.is_multiplicative else seen
    history = History(*(leaky_sum(part.unsqueeze(1), kept) for part in ((samples - shown).mul_(seen), exposure)))
    inverse = earlier(inverse_exposure(sensor, history.exposure, usual)).mul_(follows.unsqueeze(1))
    excess = earlier(history.errors).mul_(inverse)
    own, has_neighbour = _over_memories(excess * weight), earlier(seen) * follows
    if sensor.is_multiplicative:
        gain, dispersion, carry = own.add_(1), usual, shown.new_zeros(())
        expected = shown * gain
    else:
        gain, dispersion = shown.new_ones(()), fresh.lerp(usual, has_neighbour)
        expected, carry = own.add_(shown), _over_memories(inverse * weight).mul_(has_neighbour)
    precision = seen / sensor.variance(expected, dispersion)
    return Prediction(samples, shown, expected, history, excess, inverse, gain, carry, dispersion, precision)


def gradient(sensor: Sensor, noise: OwnNoise, group: Group, follows: Tensor, prediction: Prediction) -> Tensor:
    """Of the log-likelihood of all samples by the network's trace in each frame."""
    pull = (prediction.samples - prediction.expected).mul_(prediction.precision)
    share = prediction.inverse_exposure * noise.weight[group.neurons].T
    if sensor.is_multiplicative:
        share = share.addcmul_(share, prediction.excess).mul_(prediction.shown.unsqueeze(1))
    kept = memories(sensor, pull) * follows.unsqueeze(1)
    onward = _over_memories(reversed_leaky_sum(share[1:] * pull[1:].unsqueeze(1), kept[:-1]))
    pull *= prediction.gain
    pull[:-1].addcmul_(onward, group.seen[:-1], value=-1)
    return pull


def advance(
    sensor: Sensor, noise: OwnNoise, neurons: slice | Tensor, history: History, shown: Tensor
) -> tuple[Tensor, History]:
    """The expected sample of the next frame, and the history once that has been recorded."""
    excess = history.errors * inverse_exposure(sensor, history.exposure, noise.dispersion[neurons, 0])
    exposure, kept = shown.unsqueeze(1) if sensor.is_multiplicative else 1.0, memories(sensor, shown)
    own = (excess * noise.weight[neurons].T).sum(1, keepdim=True) * exposure
    return shown + own.squeeze(1), History(kept * history.errors + own, kept * history.exposure + exposure)


def drift(sensor: Sensor, noise: OwnNoise, samples: Tensor, shown: Tensor, follows: Tensor) -> Tensor:
    """The slowest memory, taken over both sides of each frame. Missing samples are NaN."""
    seen, kept = (samples == samples).to(shown), sensor.memory[-1] * follows
    exposure = shown if sensor.is_multiplicative else torch.ones_like(shown)
    errors, total = (sum_on_both_sides(part, kept) for part in ((samples - shown).nan_to_num_(), exposure * seen))
    share = noise.weight[:, -1] if sensor.is_multiplicative else sensor.active
    return errors * inverse_exposure(sensor, total, noise.dispersion[:, 0]) * exposure * share
