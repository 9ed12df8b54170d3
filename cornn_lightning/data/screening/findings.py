"""What the checks of a recording report."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cornn_lightning.data.trials import Trials

MISSING = "They count as missing. Set them to NaN, or keep them with screen=False (--no-screen)."
_MOST_NAMED, _MOST_GROUPS = 20, 5


@dataclass(frozen=True, repr=False)
class Finding:
    """Something in a recording that is not a neuron, or not activity.

    Attributes:
        kind: ``"sentinel"``, ``"padding"``, ``"flash"``, ``"wild"``, ``"empty"``, ``"counter"``, ``"ramp"``,
            ``"statistic"``, ``"duplicate"``, ``"inverted"``, ``"clipped"`` or ``"swapped"``.
        neurons: The indices of the neurons concerned; none if it concerns whole frames.
        frames: The frames concerned, counted with the trials end to end; none if it concerns whole neurons.
        message: What was found, and the remedy.
        certain: Whether ``fit`` leaves it out. Otherwise it only warns.
    """

    kind: str
    neurons: list[int]
    frames: list[int]
    message: str
    certain: bool = False

    def as_dict(self) -> dict[str, Any]:
        """For JSON, with the first 1000 frames."""
        return vars(self) | {"frames": self.frames[:1000], "n_frames": len(self.frames)}

    def __repr__(self) -> str:
        return f"Finding({self.kind}: {self.message})"

    def __str__(self) -> str:
        return self.message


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
    """Where these frames lie, as an index into the user's array or list."""
    if trials.recording or not trials[-1].offset:
        return some(frames)
    offsets, listed = np.array([trial.offset for trial in trials]), np.array(list(frames))
    owners = offsets.searchsorted(listed, "right") - 1
    return some(
        f"{frame - offsets[at]} of trial {trials[at].number}" for frame, at in zip(listed, owners, strict=True)
    )
