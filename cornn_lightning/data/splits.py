"""One trial, and the ways to divide trials in two: at given times, or into training and held-out frames."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from cornn_lightning.data.arrays import as_tensor, filled_span
from cornn_lightning.data.mask import Mask
from cornn_lightning.errors import InputError

_HELD_OUT_BLOCKS, _SHORTEST_BLOCK = 4, 300


class Trial(NamedTuple):
    """Rows ``start:stop`` of an array, which may be on disk, and of its inputs."""

    activity: Any
    inputs: Any
    start: int
    stop: int
    number: int
    first_frame: int = 0
    """Where this lies in the user's trial, of which a split may have made it a part."""
    offset: int = 0
    """The frames in the arrays of the user's earlier trials."""
    mask: Mask | None = None
    stimulation: Tensor | None = None
    """Laid out as the array of activity."""
    session: int = 0
    units: tuple[Tensor, Tensor] | None = None
    """A gain and an offset for each neuron, which are applied on reading."""

    @property
    def length(self) -> int:
        return self.stop - self.start

    def part(self, start: int, stop: int) -> "Trial":
        return self._replace(
            start=self.start + start, stop=self.start + stop, first_frame=self.first_frame + start
        )

    def read(self) -> Tensor:
        """The activity, on the CPU."""
        activity = as_tensor(self.activity[self.start : self.stop]).detach().cpu()
        activity = activity if self.mask is None else self.mask.apply(activity, self.offset + self.start)
        return activity if self.units is None else (activity * self.units[0] + self.units[1]).to(activity.dtype)

    def trimmed(self) -> "Trial":
        """Without the frames at either end in which every neuron is missing."""
        return self.part(*filled_span(lambda start, stop: self.part(start, stop).read(), self.length))


def alternate(trials: Sequence[Trial], edges: list[float]) -> list[list[Trial]]:
    """Cut the trials at these shares of their total time. Returns the even sections, and the odd ones."""
    total, elapsed = sum(trial.length for trial in trials), 0
    cuts = [round(edge * total) for edge in edges]
    sides: list[list[Trial]] = [[], []]
    for trial in trials:
        inside = [cut - elapsed for cut in cuts if 0 < cut - elapsed < trial.length]
        for start, stop in itertools.pairwise([0, *inside, trial.length]):
            sides[bisect.bisect_right(cuts, elapsed + start) % 2].append(trial.part(start, stop))
        elapsed += trial.length
    return sides


def hold_out(trials: Sequence[Trial], share: float, name_session: bool = False) -> list[list[Trial]]:
    """The training trials and the held-out ones, evenly spread: whole trials if there are enough, else blocks."""
    total, held = sum(trial.length for trial in trials), spread(len(trials), max(round(share * len(trials)), 1))
    sides = [[trial for at, trial in enumerate(trials) if (at in held) == out] for out in (False, True)]
    taken = sum(trial.length for trial in sides[1]) / total
    if len(trials) < 4 or not share / 2 <= taken <= min(1.5 * share, (1 + share) / 2):
        count = int(np.clip(share * total // _SHORTEST_BLOCK, 2, _HELD_OUT_BLOCKS)) if share * total >= 60 else 1
        sides = alternate(trials, blocks(count, share))
    sides = [[trial for trial in side if trial.length > 1] for side in sides]
    if not all(sides):
        where = f" in session {trials[0].session}" if name_session else ""
        raise InputError(
            f"Too few frames ({total}){where} to hold out {share:.0%} of them. Give more, or pass validation=0."
        )
    return sides


def in_each_session(
    trials: Sequence[Trial], divide: Callable[[list[Trial]], list[list[Trial]]]
) -> list[list[Trial]]:
    """Divide each session by itself, so that both sides have all the neurons."""
    sides = [divide(list(own)) for _, own in itertools.groupby(trials, lambda trial: trial.session)]
    return [list(itertools.chain(*side)) for side in zip(*sides, strict=True)]


def blocks(count: int, share: float) -> list[float]:
    """The edges of evenly spread blocks that together cover this share of [0, 1]."""
    return [(block + 0.5 + side * share / 2) / count for block in range(count) for side in (-1, 1)]


def spread(total: int, count: int) -> set[int]:
    return {int((index + 0.5) * total / count) for index in range(count)}
