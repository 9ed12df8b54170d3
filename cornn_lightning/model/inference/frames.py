"""A chunk as inference reads it: in groups of neurons, so that no array of all samples is made twice."""

import zlib
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.model.inference.chain import earlier
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.blocks import block_values

_VALUES_PER_GROUP, _FEWEST_NEURONS = 2**19, 64
_SEEDING_FRAMES = 64


class Group(NamedTuple):
    """Some neurons at all frames.

    Attributes:
        samples: ``(frames, neurons)``: the recording less ``origin``, over ``unit``; 0 where it is missing.
        seen: 1 where it is not. If nothing is missing, one column stands for all.
        light: The stimulation that acts on the step to each frame, if these neurons had any.
    """

    neurons: slice
    samples: Tensor
    seen: Tensor
    origin: Tensor
    unit: Tensor
    light: Tensor | None


class Frames:
    """Trials laid end to end.

    Attributes:
        moments: ``(frames,)``: the frames since the trial began.
        follows: ``(frames, 1)``: 0 at a trial's first frame, and else 1.
        inputs: ``(frames, inputs)``, encoded. Row ``t`` drives the step from frame ``t``.
        is_gap: ``(frames, 1)``: whether a frame has no sample.
    """

    def __init__(self, chunk: Chunk, measurement: Measurement, dtype: torch.dtype, delay: int) -> None:
        activity, light = chunk.unsmoothed(float(measurement.smoothing)), chunk.light(delay)
        self.length, n_neurons = activity.shape
        self.moments, self.follows = chunk.frame, (chunk.before > 0).to(dtype).unsqueeze(1)
        inputs = activity[:, :0] if chunk.inputs is None else measurement.encode_inputs(chunk.inputs)
        self.inputs = inputs.to(dtype)
        origins, units = measurement.center - measurement.scale, 2 * measurement.scale
        count = -(
            -n_neurons // max(block_values(activity, _VALUES_PER_GROUP) // max(self.length, 1), _FEWEST_NEURONS)
        )
        self.groups = []
        for number in range(count):
            own = slice(n_neurons * number // count, n_neurons * (number + 1) // count)
            samples = ((activity[:, own] - origins[own]) / units[own]).to(dtype)
            seen = ~samples.isnan() & measurement.active[own]
            lit = (
                None
                if light is None or not light[:, own].any()
                else earlier(light[:, own].to(dtype)) * self.follows
            )
            samples, seen = samples.masked_fill_(~seen, 0), seen[:, :1] if seen.all() else seen
            self.groups.append(Group(own, samples, seen.to(dtype), origins[own], units[own], lit))
        self.is_gap = ~torch.stack([group.seen.any(1, keepdim=True) for group in self.groups]).any(0)

    def normal(self, *shape: int) -> Tensor:
        """Draws for each frame. A trial's first frames seed its own, so that it has them wherever it stands."""
        rises = torch.stack([(group.samples.diff(dim=0) > 0).sum(1) for group in self.groups]).sum(0).tolist()
        starts, draws, seeds = (self.follows[:, 0] == 0).nonzero()[:, 0].tolist(), [], set[int]()
        for start, stop in zip(starts, [*starts[1:], self.length], strict=True):
            seed = zlib.crc32(str(rises[start : min(start + _SEEDING_FRAMES, stop - 1)]).encode())
            while seed in seeds:  # silent trials begin alike
                seed += 1
            seeds.add(seed)
            draws.append(torch.randn(stop - start, *shape, generator=torch.Generator().manual_seed(seed)))
        return torch.cat(draws).to(self.follows)

    @cached_property
    def shuffled(self) -> Tensor:
        """The rows in random order. The first ones are much the same sample, whatever the order of the trials."""
        return self.normal().argsort()
