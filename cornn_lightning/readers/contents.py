"""What passes between the stages: from a format to the interpreter, and from there to the assembly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import LazyActivity, plain_id


@dataclass
class Table:
    """Columns of data, labelled by position. The index holds line numbers, for messages.

    Attributes:
        names: The header, with "" for an empty cell; None if there is none.
        statuses: Inscopix's second header row.
        periods: The seconds per sample that lines above the header state, by those words.
    """

    data: pd.DataFrame
    names: list[str] | None = None
    statuses: list[str] | None = None
    periods: dict[str, float] = field(default_factory=dict)


@dataclass
class Timed:
    """Anything that happens beside the activity: a signal, a step function, events or intervals such as trials.

    Attributes:
        stops: NaN for all but intervals.
        columns: What is known of each row: values, labels, target neurons, and the times of its own events.
        clock: What the starts and stops count.
    """

    kind: Literal["samples", "steps", "events", "intervals"]
    starts: np.ndarray
    stops: np.ndarray
    columns: pd.DataFrame
    clock: str = "seconds"

    @classmethod
    def at(cls, kind: Any, times: Any, columns: Any = None, clock: str = "seconds") -> "Timed":
        times = np.asarray(times, float)
        table = pd.DataFrame(index=range(len(times))) if columns is None else pd.DataFrame(columns)
        return cls(kind, times, np.broadcast_to(np.nan, len(times)), table.reset_index(drop=True), clock)

    @classmethod
    def between(cls, edges: Any, columns: Any = None, clock: str = "seconds") -> "Timed":
        starts, stops = np.asarray(edges, float).reshape(-1, 2).T
        return replace(cls.at("intervals", starts, columns, clock), stops=stops)

    @property
    def edges(self) -> np.ndarray:
        return np.column_stack([self.starts, self.stops])


@dataclass(frozen=True)
class Row:
    """A neuron's place in one of a file's tables, by which other parts of the file point at it."""

    table: str
    index: int


@dataclass(kw_only=True)
class Population:
    """Every neuron of a source, including those that its curation rejected.

    Attributes:
        about: Columns with a value for each neuron, under the source's own names. The interpreter sets ``labels``
            and ``regions`` from them.
        labels: The curation's verdict on each neuron, such as "accepted" or "noise".
        trials: The source's own trials, in seconds or in frames.
        invalid: The intervals in which nothing that was recorded counts.
        extras: Loaders of whatever else the source holds, by name, for inputs, trials and regions.
        rows: Each neuron's, in formats that have such tables.
    """

    ids: list[int | str]
    rows: list[Row | None] | None = None
    about: dict[str, Any] = field(default_factory=dict)
    labels: list[str] | None = None
    regions: list[str] | None = None
    trials: Timed | list[tuple[int, int]] | None = None
    invalid: Timed | None = None
    extras: Mapping[str, Callable[[], Any]] = field(default_factory=dict)


@dataclass(kw_only=True)
class Traces(Population):
    """Activity sampled in frames.

    Attributes:
        times: A timestamp per frame in seconds, as found, faults included.
        counter: A frame number per frame. It shows gaps but gives no ``dt``.
        start: The time of frame 0, where there is a ``dt`` but no timestamps.
        cuts: The frames at which the source starts a new trial or session.
        is_centred: Whether a timestamp marks the middle of its frame, and not the start.
    """

    values: LazyActivity
    dt: float | None = None
    times: np.ndarray | None = None
    counter: np.ndarray | None = None
    start: float = 0.0
    cuts: list[int] = field(default_factory=list)
    is_centred: bool = False


@dataclass(kw_only=True)
class Spikes(Population):
    """Spike times in seconds, in any order, and for each the position of its unit in ``ids``.

    Attributes:
        observed: For each unit, the ``(n, 2)`` intervals in which it was recorded, if the source says.
        trial: Where the times start again in each trial, each spike's trial, counted from 0.
    """

    times: np.ndarray
    units: np.ndarray
    observed: list[np.ndarray] | None = None
    trial: np.ndarray | None = None


@dataclass
class Offer:
    """A signal whose axes and clock the format's schema states. It is loaded only if it is chosen."""

    shape: tuple[int, ...]
    is_neural: bool
    load: Callable[[], Traces | Spikes]


@dataclass
class Contents:
    """All that a format yields. The activity is in the last of the first five that is filled.

    Attributes:
        tree: Named arrays, nested in dictionaries and lists. ``name@axes`` holds the names of an array's axes.
        tables: Loaders of tables, by name.
        offers: Signals to choose among, by path.
        parts: Signals that belong side by side, where the format has its own meaning for ``key``.
        probes: Loaders of probes or shanks on one clock, by name. They go side by side, or ``key`` chooses.
        usual: The name in the tree that is read unless ``key`` says otherwise.
        is_customary: Whether the axes are as `fit` takes them, unless the data show otherwise.
        trials, invalid, extras: As for `Population`, for any of the offers.
    """

    tree: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Callable[[], Table]] = field(default_factory=dict)
    offers: dict[str, Offer] = field(default_factory=dict)
    parts: dict[str, Traces | Spikes] = field(default_factory=dict)
    probes: dict[str, Callable[[], "Contents"]] = field(default_factory=dict)
    usual: str | None = None
    is_customary: bool = False
    trials: Timed | None = None
    invalid: Timed | None = None
    extras: dict[str, Callable[[], Any]] = field(default_factory=dict)


def attributes(found: Mapping[Any, Any], owner: object = "") -> dict[str, Any]:
    """Return the attributes that may state a rate or a unit, as ``owner@name``. A group's have no owner."""
    values = {f"{owner}@{name}": np.ravel(value) for name, value in found.items() if not isinstance(value, list)}
    numbers = {name: value[0] for name, value in values.items() if value.size == 1 and value.dtype.kind in "iuf"}
    units = [plain_id(value) for name, value in found.items() if str(name).lower() in ("unit", "units")]
    return numbers | {f"{owner}@unit": unit for unit in units}


def pool_trains(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Turn one array of spike times per unit into the ``times`` and ``units`` of `Spikes`."""
    times = np.concatenate([np.ravel(train) for train in trains], dtype=np.float64)
    return times, np.repeat(np.arange(len(trains)), [np.size(train) for train in trains])


def label_changes(labels: Any) -> list[int]:
    """Return the frames at which a label per frame differs from the one before: the ``cuts`` of `Traces`."""
    codes = pd.factorize(np.ravel(labels))[0]
    return (np.flatnonzero(np.diff(codes)) + 1).tolist()


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(str(length) for length in shape)
