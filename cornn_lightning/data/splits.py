"""One trial, and the ways to divide trials in two: at given times, or into training and held-out frames."""

import bisect
import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from cornn_lightning.data.arrays import as_tensor, filled_span
from cornn_lightning.data.mask import Mask
from cornn_lightning.errors import InputError

_HELD_OUT_BLOCKS, _SHORTEST_BLOCK = 4, 300
_HASHED_FRAMES = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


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

    def key(self) -> float:
        """In [0, 1): a hash of how many samples rise in each of the first frames of the user's trial.

        So it depends on no unit, on no order of the neurons or the trials, and not on where the trial ends.
        """
        first = self.part(-self.first_frame, min(_HASHED_FRAMES - self.first_frame, self.length)).read()
        return zlib.crc32(str((first[1:] > first[:-1]).sum(1).tolist()).encode()) / 2**32


def alternate(trials: Sequence[Trial], edges: list[float]) -> list[list[Trial]]:
    """Cut the trials at these shares of their total time. Returns the even sections, and the odd ones."""
    total, elapsed = sum(trial.length for trial in trials), 0
    cuts = [round(edge * total) for edge in edges]
    sides: list[list[Trial]] = [[], []]
    for trial in trials:
        inside = cuts[bisect.bisect_right(cuts, elapsed) : bisect.bisect_left(cuts, elapsed + trial.length)]
        for start, stop in itertools.pairwise([0, *(cut - elapsed for cut in inside), trial.length]):
            sides[bisect.bisect_right(cuts, elapsed + start) % 2].append(trial.part(start, stop))
        elapsed += trial.length
    return sides


def draw(trials: Sequence[Trial], frames: int, n_blocks: float) -> list[list[Trial]]:
    """The rest, and so many frames in about so many blocks, or in whole trials if those are shorter.

    Blocks lie on a grid from each trial's start, and are drawn by multiples of the golden ratio. That spreads them
    evenly, and draws the same ones from a recording that is a little longer or shorter.
    """
    size, elapsed, blocks = 2 ** round(math.log2(max(frames / n_blocks, 2))), 0, []
    is_one = all(trial.number == trials[0].number for trial in trials)
    for trial in trials:
        key = 0 if is_one else trial.key()
        edges = [0, *range(size - trial.first_frame % size, trial.length, size), trial.length]
        for index, (start, stop) in enumerate(itertools.pairwise(edges), trial.first_frame // size + 1):
            blocks.append(((key + index * _GOLDEN_RATIO) % 1, elapsed + start, stop - start))
        elapsed += trial.length
    cuts: set[int] = set()
    for _, start, length in sorted(blocks):
        if frames > 1 or not cuts:
            cuts ^= {start, start + min(length, max(frames, 2))}  # neighbours merge
        frames -= length
    return alternate(trials, [cut / elapsed for cut in sorted(cuts)])


def hold_out(
    trials: Sequence[Trial], share: float, name_session: bool = False, labels: list[int | str] | None = None
) -> list[list[Trial]]:
    """The training trials and the held-out ones: whole trials by their keys if there are enough, else blocks.

    Each condition of the ``labels`` gives its share, as nearly as can be.
    """
    total, conditions = sum(trial.length for trial in trials), dict[Any, list[tuple[float, int]]]()
    for at, trial in enumerate(trials):
        conditions.setdefault(labels and labels[trial.number], []).append((trial.key(), at))
    turns = [
        ((place + 0.5) / len(own), *entry)
        for own in conditions.values()
        for place, entry in enumerate(sorted(own))
    ]
    held = {at for *_, at in sorted(turns)[: max(round(share * len(trials)), 1)]}
    sides = [[trial for at, trial in enumerate(trials) if (at in held) == out] for out in (False, True)]
    taken = sum(trial.length for trial in sides[1]) / total
    if len(trials) < 4 or not share / 2 <= taken <= min(1.5 * share, (1 + share) / 2):
        frames = round(share * total)
        n_blocks = min(max(frames / _SHORTEST_BLOCK, 2), _HELD_OUT_BLOCKS) if frames >= 60 else 1
        sides = draw(trials, frames, n_blocks) if frames > 1 else [list(trials), []]
    sides = [[trial for trial in side if trial.length > 1] for side in sides]
    if not all(sides):
        where = f" in session {trials[0].session}" if name_session else ""
        raise InputError(
            f"Too few frames ({total}){where} to hold out {share:.0%} of them. Give more, or pass validation=0."
        )
    return sides


def hold_out_windows(
    trials: Sequence[Trial], share: float, overlaps: list[int], labels: list[int | str] | None
) -> list[list[Trial]]:
    """As `hold_out`, for windows of which each shares frames with so many of the following.

    No training trial shares a frame with a held-out one. If that leaves too few, the last trials are held out.
    """

    def following(trial: Trial) -> set[int]:
        return set(range(trial.number + 1, trial.number + overlaps[trial.number] + 1))

    def apart_from(held_out: Sequence[Trial], others: Sequence[Trial]) -> list[Trial]:
        held, reached = {trial.number for trial in held_out}, set().union(*map(following, held_out))
        return [trial for trial in others if trial.number not in reached and held.isdisjoint(following(trial))]

    training, held_out = hold_out(trials, share, labels=labels)
    if len(apart := apart_from(held_out, training)) >= 0.75 * len(training):
        return [apart, held_out]
    first = len(trials) - max(round(share * len(trials)), 1)
    if not (apart := apart_from(trials[first:], trials[:first])):
        raise InputError(
            "The windows overlap so much that none can be held out from the others. Give a shorter window, or "
            "pass validation=0."
        )
    return [apart, list(trials[first:])]


def in_each_session(
    trials: Sequence[Trial], divide: Callable[[list[Trial]], list[list[Trial]]]
) -> list[list[Trial]]:
    """Divide each session by itself, so that both sides have all the neurons."""
    sides = [divide(list(own)) for _, own in itertools.groupby(trials, lambda trial: trial.session)]
    return [list(itertools.chain(*side)) for side in zip(*sides, strict=True)]


def spread(total: int, count: int) -> set[int]:
    return {int((index + 0.5) * total / count) for index in range(count)}
