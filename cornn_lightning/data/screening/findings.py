"""Findings in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cornn_lightning.data.finding import Finding as Finding
from cornn_lightning.data.mask import frames_of
from cornn_lightning.data.trials import Trials

_KEEP = "Set them to NaN, or keep them with screen=False (--no-screen)."
_MOST_NAMED, _MOST_GROUPS = 20, 5


def missing(
    kind: str, what: str, trials: Trials, columns: Iterable[int], frames: np.ndarray, of_inputs: bool = False
) -> list[Finding]:
    """The finding, if there are any frames, that these neurons or inputs count as missing in them."""
    if not len(frames):
        return []
    listed, frames = sorted(set(map(int, columns))), np.unique(frames)
    where = (
        f" in inputs {some(listed)}" if of_inputs else f" in neurons {some(ids(trials, listed))}" * bool(listed)
    )
    fate = "They are filled with the value before." if of_inputs else "They count as missing."
    message = f"{what}{where} at frames {places(trials, frames)}. {fate} {_KEEP}"
    return [Finding(kind, [] if of_inputs else listed, frames.tolist(), message, True, listed * of_inputs)]


def covered(runs: np.ndarray) -> np.ndarray:
    """The frames that lie in any of a :class:`Mask`'s runs."""
    done = np.r_[0, np.maximum.accumulate(runs[1])][:-1]
    return frames_of(*np.maximum(runs[:2], done))


def messages(findings: list[Finding]) -> list[str]:
    """What to warn of. Many duplicates are told as one, and empty neurons are left to whoever sets them aside."""
    groups = [found.message for found in findings if found.kind == "duplicate"]
    if len(groups) > _MOST_GROUPS:
        groups = [f"{groups[0]} cornn.check, or cornn inspect, lists {len(groups) - 1} more such groups."]
    return [found.message for found in findings if found.kind not in ("duplicate", "empty")] + groups


def some(items: Iterable[Any]) -> str:
    """The first few, and how many more there are."""
    listed = list(items)
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(map(str, listed[:_MOST_NAMED])) + more


def ids(trials: Trials, neurons: Iterable[int]) -> list[Any]:
    """The user's names for these neurons."""
    return [trials.recording.neuron_ids[at] if trials.recording else int(at) for at in neurons]


def places(trials: Trials, frames: Iterable[int]) -> str:
    """Where these rising frames lie, as an index into the user's array or list. A run is given by its ends."""
    listed, offsets = np.fromiter(frames, int), np.array([trial.offset for trial in trials])
    owners = offsets.searchsorted(listed, "right") - 1
    firsts = np.flatnonzero((np.diff(listed, prepend=-2) > 1) | (np.diff(owners, prepend=-1) > 0))
    lasts, listed = np.append(firsts[1:], len(listed)) - 1, listed - offsets[owners]
    return some(
        f"{listed[first]}"
        + f" to {listed[last]}" * bool(last > first)
        + f" of trial {trials[owners[first]].number}" * bool(offsets[-1])
        for first, last in zip(firsts, lasts, strict=True)
    )
