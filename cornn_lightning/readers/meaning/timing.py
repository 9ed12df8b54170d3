"""From timestamps as acquisition systems write them to a frame period and the places of the gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError
from cornn_lightning.readers.names import time_unit_in
from cornn_lightning.readers.request import SECONDS_PER_UNIT, Request, listing, option

# A step further than this from one period, in periods, is not jitter.
_TOLERANCE = 0.5
_CAUGHT_UP_WITHIN = 8  # frames
_SLOWEST_LIKELY_PERIOD = 1.0
_LONGEST_LIKELY_SPIKING, _LONGEST_LIKELY_TRIAL = 48 * 3600.0, 200.0
_LOWEST_LIKELY_RATE = 0.02


@dataclass
class Timeline:
    """Repaired timestamps, their period, the frames that follow a gap, and those that repeat a frame."""

    times: np.ndarray
    period: float
    cuts: np.ndarray
    repeats: np.ndarray


def typical_step(times: np.ndarray, share: float = 0.6) -> float | None:
    """Return the median step if this share of the steps is close to it and forwards, else None."""
    steps = np.diff(times)
    steps = steps[np.isfinite(steps)]
    forward = steps[steps > 0]
    if forward.size == 0:
        return None
    step = float(np.quantile(forward, 0.5, method="lower"))
    return step if np.mean(np.abs(steps - step) <= _TOLERANCE * step * (1 + 1e-6)) >= share else None


def without_rounding(times: np.ndarray, request: Request) -> np.ndarray:
    """Even out stamps with too few decimals, whose rounding would pass for repeated or dropped frames."""
    steps = np.diff(times.astype(np.float64))
    if steps.size < 20 or not np.isfinite(steps).all() or steps.min() < 0:
        return times
    # Rounding leaves two sizes of step, one last digit apart, and no stamp further than that from a line.
    last_digit = np.ptp(steps)
    if not last_digit > 0.4 * steps.mean() > 0 or abs((np.log10(last_digit) + 0.5) % 1 - 0.5) > 0.005:
        return times
    n_long = np.sum(steps > steps.min() + last_digit / 2)
    is_straight = np.abs(times - np.linspace(times[0], times[-1], len(times))).max() <= 1.01 * last_digit
    if not is_straight or min(n_long, steps.size - n_long) < max(5, 0.03 * steps.size):
        return times
    request.assume(f"The timestamps seem rounded to {last_digit:.1g} s; the frames were taken as evenly spaced.")
    frames = np.arange(len(times))
    return np.polyval(np.polyfit(frames, times, 1), frames)


def analyse(stamps: np.ndarray, request: Request) -> Timeline | None:
    """Mend single faulty stamps and find gaps. Return None if the stamps are not those of regular frames."""
    times = np.array(stamps, dtype=np.float64)
    times[np.isinf(times)] = np.nan
    step = typical_step(times)
    if step is None:
        return None
    n_mended = _mend(times, step)
    steps = np.diff(times)
    is_gap, is_repeat = _gaps(steps / step), steps == 0
    scatter, usual = np.median(np.abs(steps / step - 1)), steps[~is_gap & ~is_repeat]
    # Jitter makes a short step follow a long one. Without that, the gaps are only the tail of the usual steps.
    if scatter > 0.15 and is_gap.sum() > max(3, 0.02 * steps.size) and np.diff(usual).var() < 2.5 * usual.var():
        return None
    if scatter > 0.15:
        request.assume(f"The clock's steps vary by {scatter:.0%}, but the frames were taken as evenly spaced.")
    if n_mended:
        request.assume(f"{n_mended} missing or stray timestamps were worked out from their neighbours.")
    # The mean, unlike the median, is not biased when 33.3 ms is written as 33, 33, 34.
    period = float(f"{usual.mean():.10g}")
    if is_repeat.any():
        request.assume(
            f"{is_repeat.sum()} frames repeat the timestamp before them and were dropped "
            f"(the first is frame {is_repeat.argmax() + 1})."
        )
    return Timeline(times, period, np.flatnonzero(is_gap) + 1, np.flatnonzero(is_repeat) + 1)


def _mend(times: np.ndarray, step: float) -> int:
    """Fill in missing stamps, and any that is far off although its two neighbours are two periods apart."""
    # Counting on from the last known stamp lets a gap among the missing ones still show.
    missing, known = np.flatnonzero(np.isnan(times)), np.flatnonzero(~np.isnan(times))
    anchor = known[np.maximum(np.searchsorted(known, missing) - 1, 0)]
    times[missing] = times[anchor] + (missing - anchor) * step
    span = times[2:] - times[:-2]
    offset = np.abs(times[1:-1] - times[:-2] - span / 2)
    stray = np.flatnonzero((np.abs(span - 2 * step) < _TOLERANCE * step) & (offset > 0.9 * step)) + 1
    times[stray] = (times[stray - 1] + times[stray + 1]) / 2
    return missing.size + stray.size


def _gaps(steps: np.ndarray) -> np.ndarray:
    """Mark the steps, in periods, that go back or lose a frame.

    After a late stamp the clock catches up, and after a lost frame it stays ahead. So a gap is a rise in the
    least lead that the clock has over the next few frames.
    """
    reach, excess = _CAUGHT_UP_WITHIN, np.where(steps > 0, steps - 1 - 1e-6, 0)
    lead = np.pad(np.cumsum(np.r_[0, excess]), (reach, reach - 1), "edge")
    least = np.lib.stride_tricks.sliding_window_view(lead, reach).min(axis=1)
    sudden, lasting = least[reach + 1 :] - least[reach:-1], least[reach + 1 :] - least[: -reach - 1]
    is_gap = (lasting > _TOLERANCE) & (sudden > np.where(excess > _TOLERANCE, _TOLERANCE / 2, _TOLERANCE))
    # The last stamps have no time to catch up, so they must be later than any that did.
    is_gap[-2:] &= excess[-2:] > excess[~is_gap].max(initial=0)
    return is_gap | (steps < 0)


def agreed_period(periods: dict[str, float], request: Request) -> float | None:
    """Return the seconds per frame on which the file's statements agree."""
    if not periods:
        return None
    if max(periods.values()) > 1.01 * min(periods.values()):
        request.assume(f"The file has several frame rates ({listing(periods)}). Give {option('dt')}.")
        return None
    source, period = next(iter(periods.items()))
    report = request.note if 1e-3 <= period < 1 else request.assume
    report(f"A frame lasts {period:g} s, going by {source}. If that is wrong, give {option('dt')}.")
    return period


def frame_seconds(stamps: np.ndarray, name: str, request: Request) -> np.ndarray:
    """Convert the timestamps of frames, whose unit the format leaves open, to seconds."""
    stamps = np.asarray(stamps, dtype=np.float64).ravel()
    unit = request.time_unit or time_unit_in(name)
    if unit is not None:
        return stamps * SECONDS_PER_UNIT[unit]
    step = typical_step(stamps)
    if step is not None and step >= _SLOWEST_LIKELY_PERIOD and request.dt is None:
        request.assume(
            f"Times in {name} were taken as seconds, which makes a frame last {step:g} s. "
            f"If that is wrong, give {option('time_unit')} or {option('dt')}."
        )
    return stamps


def spike_seconds(
    times: np.ndarray, n_units: int, name: str, request: Request, rate: float | None = None, trial: Any = None
) -> np.ndarray:
    """Convert spike times, whose unit the format leaves open, to seconds. Refuse where seconds are unlikely.

    A sampling ``rate`` from the file applies to times that are whole numbers. Each spike's ``trial`` is given
    where the times start again in each.
    """
    times = np.asarray(times, dtype=np.float64)
    if request.sampling_rate is not None:
        if rate and abs(rate / request.sampling_rate - 1) > 0.01:
            request.assume(f"The given sampling rate was used, although the file says {rate:g} Hz.")
        return times / request.sampling_rate
    unit = request.time_unit or time_unit_in(name)
    if unit is not None:
        return times * SECONDS_PER_UNIT[unit]
    finite = times[np.isfinite(times)]
    if rate is not None and (finite == np.round(finite)).all():
        request.note(f"The times in {name} count samples at {rate:g} Hz. If not, give {option('time_unit')}.")
        return times / rate
    remedy = f"give {option('time_unit')}, or {option('sampling_rate')} if they count samples"
    if finite.size:
        early, late = np.quantile(finite, [0.05, 0.95], method="nearest")
        n_trials = 1 if trial is None else trial.max() + 1
        longest = _LONGEST_LIKELY_TRIAL if n_trials > 5 else _LONGEST_LIKELY_SPIKING
        is_too_slow = late - early > min(longest, finite.size / n_units / n_trials / _LOWEST_LIKELY_RATE)
        if is_too_slow or (finite == np.round(finite)).all():
            raise InputError(
                f"The spike times in {name} run from {finite.min():g} to {finite.max():g}, do not look like "
                f"seconds, and have no stated unit: {remedy}."
            )
    request.assume(f"Spike times in {name} were taken as seconds; otherwise {remedy}.")
    return times
