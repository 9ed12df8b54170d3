"""What to leave out of an array that may be on disk, and that is never written to."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


def frames_of(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The frames of these runs, one run after another."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)


@dataclass(frozen=True, eq=False)
class Mask:
    """Frames are counted with the user's trials end to end.

    Attributes:
        codes: Each has a value for every neuron, which becomes NaN wherever that neuron takes it.
        frames: Become NaN in every neuron. They rise.
        runs: ``(3, count)``: the starts, which rise, the stops and the neurons of runs that become NaN.
        constants: Neurons that are held at a value, so that a fit sets them aside.
    """

    codes: tuple[np.ndarray, ...] = ()
    frames: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    runs: np.ndarray = field(default_factory=lambda: np.zeros((3, 0), int))
    constants: dict[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.codes or self.frames.size or self.runs.size or self.constants)

    def __or__(self, other: "Mask") -> "Mask":
        runs = np.concatenate([self.runs, other.runs], axis=1)
        return Mask(
            self.codes + other.codes,
            np.union1d(self.frames, other.frames),
            runs[:, runs[0].argsort()],
            self.constants | other.constants,
        )

    @cached_property
    def _latest_stops(self) -> np.ndarray:
        return np.maximum.accumulate(self.runs[1])

    def apply(self, activity: Tensor, first: int) -> Tensor:
        """For ``(frames, neurons)`` from frame ``first`` on. It is copied only if something is left out."""
        stop = first + len(activity)
        frames = self.frames[slice(*self.frames.searchsorted([first, stop]))]
        runs = self.runs[:, self._latest_stops.searchsorted(first, "right") : self.runs[0].searchsorted(stop)]
        if not (self.codes or self.constants or frames.size or runs.size):
            return activity
        activity = activity.clone()
        for code in self.codes:
            activity.masked_fill_(activity == activity.new_tensor(code), torch.nan)
        activity[:, list(self.constants)] = activity.new_tensor(list(self.constants.values()))
        starts, stops = runs[:2].clip(first, stop) - first
        activity[frames - first] = activity[frames_of(starts, stops), runs[2].repeat(stops - starts)] = torch.nan
        return activity
