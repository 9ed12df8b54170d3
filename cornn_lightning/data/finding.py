"""What a check of a recording reports."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, repr=False)
class Finding:
    """Something in a recording that is not a neuron, or not activity.

    Attributes:
        kind: ``"sentinel"``, ``"padding"``, ``"flat"``, ``"flash"``, ``"wild"``, ``"empty"``, ``"counter"``,
            ``"ramp"``, ``"statistic"``, ``"duplicate"``, ``"inverted"``, ``"clipped"``, ``"swapped"``,
            ``"smoothed"`` or ``"joined"``.
        neurons: The indices of the neurons concerned; none if it concerns whole frames.
        frames: The frames concerned, counted with the trials end to end; none if it concerns whole neurons.
        message: What was found, and the remedy.
        certain: Whether ``fit`` leaves it out. Otherwise it only warns.
        inputs: The indices of the inputs concerned.
    """

    kind: str
    neurons: list[int]
    frames: list[int]
    message: str
    certain: bool = False
    inputs: list[int] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """For JSON, with the first 1000 frames."""
        return vars(self) | {"frames": self.frames[:1000], "n_frames": len(self.frames)}

    def __repr__(self) -> str:
        return f"Finding({self.kind}: {self.message})"

    def __str__(self) -> str:
        return self.message
