"""What a model remembers of its training frames, by which it judges new ones and its own predictions."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.session_units import digest, ends_of, moments_of, spike_size
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

Coverage = list[tuple[int, list[int]]]
"""So many frames, each with the neurons that are absent from them."""
_SAMPLED_FRAMES, _SORTED_VALUES = 300, 2**20
_GRID = 256  # steps across a neuron's range, at least


def profile_of(trials: Trials) -> dict[str, Any]:
    """Each neuron's extremes, :func:`quantiles` and :func:`sizes`, the coverage, and what tells the session."""
    survey, sample = extremes_of(trials), _sample(trials)
    change, size = sizes(trials)
    ends = {"lowest": survey.lowest, "highest": survey.highest, "quantiles": torch.from_numpy(ends_of(sample))}
    session = {
        "digest": digest(trials.recording) if trials.recording else "",
        "moments": torch.from_numpy(moments_of(sample)),
        "spike": spike_size(sample, trials.recording) or 0.0,
    }
    return ends | session | {"change": change, "size": size, "coverage": coverage_of(trials)}


def without_samples(profile: dict[str, Any]) -> dict[str, Any]:
    """The extremes and the quantiles are recorded values. Here each is rounded outward."""
    if not profile:
        return profile
    lowest, highest = _rounded_outward(profile["lowest"], profile["highest"])
    ends = {"quantiles": _rounded_outward(*profile["quantiles"])} if "quantiles" in profile else {}
    return profile | ends | {"lowest": lowest, "highest": highest}


def _rounded_outward(low: Tensor, high: Tensor) -> Tensor:
    """To multiples of a power of two, which leaves 0 and counts in place."""
    step = ((high - low) / _GRID).log2().floor().exp2()
    rounded = torch.stack([(low / step).floor(), (high / step).ceil()]) * step
    return rounded.where(rounded.isfinite(), torch.stack([low, high]))


def quantiles(trials: Trials) -> Tensor:
    """``(2, neurons)``: the ends by which sessions are brought to the same units, in a sample of the frames."""
    return torch.from_numpy(ends_of(_sample(trials)))


def _sample(trials: Trials) -> np.ndarray:
    return trials.sample(max(_SORTED_VALUES // trials.n_neurons, _SAMPLED_FRAMES)).activity.numpy()


def sizes(trials: Trials) -> tuple[Tensor, Tensor]:
    """Each neuron's mean absolute change in a frame, and its mean absolute value, in a sample of the frames."""
    chunk = trials.sample(_SAMPLED_FRAMES)
    changes = chunk.activity.diff(dim=0)[chunk.before[1:] > 0]
    return changes.abs_().nanmean(0).double(), chunk.activity.abs().nanmean(0).double()


def coverage_of(trials: Trials, earlier: Coverage | None = None) -> Coverage:
    """A neuron is absent from a trial in which it has no sample."""
    frames = Counter({tuple(absent): count for count, absent in earlier or ()})
    if not extremes_of(trials).missing_share:
        frames[()] += trials.n_frames
    else:
        for trial in trials:
            parts = [chunk.activity.isnan().all(0) for chunk in Trials([trial]).chunks(lookahead=0)]
            frames[tuple(torch.stack(parts).all(0).nonzero().flatten().tolist())] += trial.length
    return [(count, list(absent)) for absent, count in frames.items()]


def frames_together(coverage: Coverage, n_neurons: int) -> Tensor:
    """``(neurons, neurons)``: the frames of the trials that have both."""
    present = torch.ones(len(coverage), n_neurons, dtype=torch.float64)
    for row, (_, absent) in zip(present, coverage, strict=True):
        row[absent] = 0
    return (present.T * present.new_tensor([count for count, _ in coverage]) @ present).long()
