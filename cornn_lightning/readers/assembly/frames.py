"""The frames of a recording, and the one way in which anything timed is brought to them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, issparse

from cornn_lightning.readers.contents import Timed
from cornn_lightning.readers.lazy import Bounds
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.meaning.timing import typical_step

# In frames. Without it, 0.15 / 0.05 = 2.9999999999999996 puts an event on an edge into the frame before.
EDGE = 1e-7
_PAUSE = 10  # samples; fewer were only dropped


@dataclass
class Frames:
    """Frames or bins, trial after trial. Those of different trials may overlap.

    Attributes:
        rows: Each trial's row in the table of trials.
        numbers: ``(frames, 2)``: the first of the source's frames in each, and the one after the last.
        seconds: ``(frames, 2)``: the start and the stop of each, if they are on one known clock.
        stamps: The times of all the source's frames; NaN if unknown.
        overlaps: As for `Recording`.
    """

    dt: float | None
    bounds: Bounds
    rows: np.ndarray
    numbers: Any = None
    seconds: Any = None
    stamps: Any = None
    overlaps: list[int] | None = None

    def edges(self, clock: str) -> Any:
        if clock == "trials":
            return np.add.outer(np.repeat(self.rows, np.diff(self.bounds)[:, 0]), [0, 1])
        return self.seconds if clock == "seconds" else self.numbers


def bounds_of(lengths: np.ndarray | list[int]) -> Bounds:
    stops = np.cumsum(lengths, dtype=np.int64)
    return list(zip((stops - lengths).tolist(), stops.tolist(), strict=True))


def overlaps_of(starts: np.ndarray, stops: np.ndarray) -> list[int]:
    """For each of these sorted intervals, how many of the following ones start before it ends."""
    return (np.searchsorted(starts, stops) - np.arange(1, len(starts) + 1)).clip(0).tolist()


def counting(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count from 0 up to each length in turn. Return which length each count belongs to, and the counts."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


def union(intervals: np.ndarray, bridged: float = 0.0) -> np.ndarray:
    """Merge ``(n, 2)`` intervals that overlap, or whose gap is no longer than ``bridged``."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    reach = np.maximum.accumulate(stops)
    opens = ~(starts <= np.r_[np.nan, reach[:-1] + bridged])
    return np.column_stack([starts[opens], reach[np.roll(opens, -1)]])


def meetings(starts: np.ndarray, stops: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair of a frame and a row that share time. A row whose stop is NaN is an instant."""
    order = np.argsort(edges[:, 0], kind="stable")
    begins, ends = edges[order].T.copy()
    slack = EDGE * (ends[0] - begins[0])
    first = np.searchsorted(ends, starts + slack, side="right")
    last = np.searchsorted(begins, np.where(np.isnan(stops), starts + slack, stops - slack), side="right")
    rows, steps = counting(np.maximum(last - first, 0) * ~(stops <= starts))
    return order[first[rows] + steps], rows


def to_frames(
    timed: Timed, values: Any, edges: np.ndarray, outside: Literal["zero", "nearest", "missing"] = "zero"
) -> np.ndarray:
    """Return the mean over each frame's time, or for events their sum, as ``(frames, channels)``.

    Args:
        timed: When each row holds.
        values: ``(rows, channels)``, dense or sparse. None is 1 wherever any row holds.
        edges: The start and the stop of each frame.
        outside: What a signal is before its first sample and after its last. Unless that is "zero", the mean is
            over the time in which the signal is known.
    """
    is_signal = timed.kind in ("samples", "steps")
    check_memory((len(timed.starts) + len(edges), 12), 8, f"Bringing {len(timed.starts):,} samples to the frames")
    starts, stops = _held(timed, outside == "nearest") if is_signal else (timed.starts, timed.stops)
    if values is None:
        if timed.kind == "intervals":
            starts, stops = union(timed.edges[stops > starts]).T
        values = np.ones((len(starts), 1))
    check_memory((len(edges), values.shape[1]), 16, f"{values.shape[1]:,} channels in {len(edges):,} frames")
    frames, rows = meetings(starts, stops, edges)
    begins, ends = edges[frames].T
    shares = (np.minimum(stops[rows], ends) - np.maximum(starts[rows], begins)) / (ends - begins)
    weights = csr_array((np.nan_to_num(shares, nan=1), (frames, rows)), (len(edges), len(starts)))
    if outside == "zero" or not is_signal:
        total = weights @ values
        return (total.toarray() if issparse(total) else total).astype(values.dtype)
    is_known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return ((weights @ np.where(is_known, values, 0)) / (weights @ is_known)).astype(values.dtype)


def _held(signal: Timed, is_extended: bool) -> tuple[np.ndarray, np.ndarray]:
    """A value holds until the next. A sample at the end or at a pause lasts as most do; a last step for good."""
    order = np.argsort(signal.starts, kind="stable")[: np.sum(~np.isnan(signal.starts))]
    times = signal.starts[order]
    starts, stops = signal.starts.copy(), signal.starts.copy()
    is_endless = is_extended or signal.kind == "steps" or len(times) < 2
    stops[order] = np.r_[times[1:], np.inf if is_endless else times[-1] + np.median(np.diff(times))]
    if not is_endless and (step := typical_step(times, share=0.9)):  # and not a log of changes, which does hold
        stops = np.where(stops - starts > _PAUSE * step, starts + step, stops)
    starts[order[:1]] = -np.inf if is_extended else times[:1]
    return starts, stops
