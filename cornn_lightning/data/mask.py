"""What to leave out of an array that may be on disk, and that is never written to."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Mask:
    """Frames are counted with the user's trials end to end.

    Attributes:
        values: Become NaN wherever they occur.
        frames: Become NaN in every neuron. They rise.
        samples: ``(2, count)``: the frames, which rise, and the neurons of single samples that become NaN.
        constants: Neurons that are held at a value, so that a fit sets them aside.
    """

    values: tuple[float, ...] = ()
    frames: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    samples: np.ndarray = field(default_factory=lambda: np.zeros((2, 0), int))
    constants: dict[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.values or self.frames.size or self.samples.size or self.constants)

    def __or__(self, other: "Mask") -> "Mask":
        samples = np.concatenate([self.samples, other.samples], axis=1)
        return Mask(
            self.values + other.values,
            np.union1d(self.frames, other.frames),
            samples[:, samples[0].argsort()],
            self.constants | other.constants,
        )

    def apply(self, activity: Tensor, first: int) -> Tensor:
        """For ``(frames, neurons)`` from frame ``first`` on. It is copied only if something is left out."""
        span = [first, first + len(activity)]
        frames = self.frames[slice(*self.frames.searchsorted(span))]
        rows, neurons = self.samples[:, slice(*self.samples[0].searchsorted(span))]
        if not (self.values or self.constants or len(frames) or len(rows)):
            return activity
        activity = activity.clone()
        for value in self.values:
            activity.masked_fill_(activity == value, torch.nan)
        activity[:, list(self.constants)] = activity.new_tensor(list(self.constants.values()))
        activity[frames - first] = activity[rows - first, neurons] = torch.nan
        return activity
