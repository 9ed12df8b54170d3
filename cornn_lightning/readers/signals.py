"""What a format's reader hands over: sampled traces or spike times, before trials and binning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity


@dataclass
class Series:
    """A signal on a clock of its own, such as running speed. ``values`` is ``(samples, channels)``."""

    values: np.ndarray
    times: np.ndarray


@dataclass
class Intervals:
    """``(n, 2)`` starts and stops that the format declares to be seconds."""

    seconds: np.ndarray


@dataclass(kw_only=True)
class Population:
    """Every neuron of a source, including those that its curation rejected.

    Attributes:
        labels: The curation's verdict on each neuron, such as "accepted" or "noise".
        trials: The source's own trials.
        extras: Loaders of whatever else the source holds, by name, for inputs, trials and regions.
    """

    ids: list[int | str]
    labels: list[str] | None = None
    regions: list[str] | None = None
    trials: Intervals | None = None
    extras: Mapping[str, Callable[[], Any]] = field(default_factory=dict)


@dataclass(kw_only=True)
class Traces(Population):
    """Activity sampled in frames.

    Attributes:
        times: A timestamp per frame in seconds, as found, faults included.
        counter: A frame number per frame. It shows gaps but gives no ``dt``.
        start: The time of frame 0, where there is a ``dt`` but no timestamps.
        cuts: The frames at which the source starts a new trial or session.
    """

    values: LazyActivity
    dt: float | None = None
    times: np.ndarray | None = None
    counter: np.ndarray | None = None
    start: float = 0.0
    cuts: list[int] = field(default_factory=list)


@dataclass(kw_only=True)
class Spikes(Population):
    """Spike times in seconds, in any order, and for each the position of its unit in ``ids``.

    Attributes:
        observed: For each unit, the ``(n, 2)`` intervals in which it was recorded, if the source says.
    """

    times: np.ndarray
    units: np.ndarray
    observed: list[np.ndarray] | None = None


def pool_trains(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Turn one array of spike times per unit into the ``times`` and ``units`` of `Spikes`."""
    times = np.concatenate([np.ravel(train) for train in trains], dtype=np.float64)
    return times, np.repeat(np.arange(len(trains)), [np.size(train) for train in trains])


def label_changes(labels: Any) -> list[int]:
    """Return the frames at which a label per frame differs from the one before: the ``cuts`` of `Traces`."""
    codes = pd.factorize(np.ravel(labels))[0]
    return (np.flatnonzero(np.diff(codes)) + 1).tolist()
