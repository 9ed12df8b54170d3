"""Columns that are no neurons, or whose values were spoiled as a whole."""

import re

import numpy as np
from numpy.typing import NDArray

from cornn_lightning.data.screening.bulk import Bulk, bulk_of, correlations
from cornn_lightning.data.screening.findings import Finding, ids, some
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

_STATISTIC = re.compile(r"(?<![a-z])(sem|se|sd|std|stdev|stddev|stderr|err|error|var|ci)(?![a-z])")
_MEAN = re.compile(r"(?<![a-z])(mean|avg|average)(?![a-z])")
_FEWEST_STEPS, _FEWEST_CLIPPED, _FEWEST_COLUMNS, _GLIMPSE = 50, 5, 20, 300
_LEAVE_OUT = "with exclude= (--exclude) for a file"
_ASIDE = f"They keep their place with zero weights. Leave them out, {_LEAVE_OUT}."
_MESSAGES = {
    "empty": "These neurons are constant or empty, and keep their place with zero weights: {}.",
    "counter": "These columns rise or fall in equal steps, as a counter or a clock does: {}. " + _ASIDE,
    "statistic": "These columns are named as the error or the spread of another one: {}. " + _ASIDE,
    "ramp": f"These columns never turn back, like a time or a trial number: {{}}. Leave them out, {_LEAVE_OUT}.",
    "inverted": (
        "These neurons are negative and upside down, unlike the others, as an empty ROI is once its neuropil is "
        f"subtracted: {{}}. Leave them out, {_LEAVE_OUT}."
    ),
    "clipped": (
        "These neurons are cut off at their highest value, as by a saturated detector: {}. Set those samples to "
        f"NaN, or leave the neurons out, {_LEAVE_OUT}."
    ),
}


def odd_columns(trials: Trials) -> list[Finding]:
    """At most one finding for each kind, and one kind for each neuron."""
    survey, bulk = extremes_of(trials), bulk_of(trials)
    counters, ramps = _one_way(bulk)
    lowest, highest = survey.lowest.numpy(), survey.highest.numpy()
    is_upside_down = (highest < 0) & (bulk.median - bulk.low > 1.5 * (bulk.high - bulk.median))
    kinds = {
        "empty": ~survey.active.numpy(),
        "counter": counters,
        "statistic": _statistics(trials),
        "ramp": ramps,
        "inverted": is_upside_down & (np.mean(lowest > 0) > 2 / 3),
        "clipped": _clipped(bulk, highest),
    }
    found, left = [], np.ones(trials.n_neurons, bool)
    for kind, holds in kinds.items():
        # If that is all there is, it is what the user meant.
        if (neurons := np.flatnonzero(holds & left).tolist()) and (
            kind in ("empty", "clipped") or (left & ~holds).any()
        ):
            message = _MESSAGES[kind].format(some(ids(trials, neurons)))
            found.append(Finding(kind, neurons, [], message, kind in ("empty", "counter", "statistic")))
            left &= ~holds
    return found


def _one_way(bulk: Bulk) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which columns nearly always take the same step, and which only rise or only fall."""
    counters, ramps = np.zeros((2, len(bulk.values)), bool)
    if bulk.follows.sum() < _FEWEST_STEPS:
        return counters, ramps
    glimpse = np.diff(bulk.values[:, : _FEWEST_STEPS + 1], axis=1)
    turns, moves = np.sort([(glimpse > 0).sum(1), (glimpse < 0).sum(1)], axis=0)
    for neuron in np.flatnonzero((3 * turns <= moves) & (bulk.half_width > 0)):
        steps = np.diff(bulk.values[neuron])
        within = np.nan_to_num(steps[bulk.follows])
        usual = np.median(within)
        counters[neuron] = np.mean(np.abs(within - usual) < 0.02 * abs(usual)) > 0.8
        fewer, more = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
        halfway = (
            bulk.median[neuron] - (bulk.low[neuron] + bulk.high[neuron]) / 2
        )  # a trace that settles is past it
        ramps[neuron] = not fewer and more > 2 and abs(halfway) < bulk.half_width[neuron] / 2
    # A network that settles without noise moves one way too, but as a whole.
    return counters, ramps & (np.mean(ramps & ~counters) <= 1 / 2) & (len(ramps) > 2)


def _statistics(trials: Trials) -> NDArray[np.bool_]:
    """Which columns are named as another is, but with "sem" or the like in place of "mean" or of nothing."""

    def stem(name: str, word: re.Pattern[str]) -> str:
        return re.sub(r"[\W_]", "", word.sub("", name))

    if not trials.recording or all(isinstance(name, int) for name in trials.recording.neuron_ids):
        return np.zeros(trials.n_neurons, bool)
    names = [str(name).lower() for name in trials.recording.neuron_ids]
    means = {stem(name, _MEAN) for name in names if not _STATISTIC.search(name)}
    return np.array([bool(_STATISTIC.search(name)) and stem(name, _STATISTIC) in means for name in names])


def _clipped(bulk: Bulk, highest: np.ndarray) -> NDArray[np.bool_]:
    """Which traces run into their highest value and stay on it. A saturating rate creeps up to its own."""
    found = np.zeros(len(highest), bool)
    piled = bulk.ordered[np.arange(len(highest)), (bulk.count - _FEWEST_CLIPPED).clip(0)] == highest
    for neuron in np.flatnonzero(piled & (bulk.half_width > 0)):
        trace = bulk.values[neuron]
        at_top, counts = trace == highest[neuron], np.unique(trace[trace < highest[neuron]], return_counts=True)[1]
        arrivals = trace[:-1][at_top[1:] & ~at_top[:-1] & bulk.follows]
        found[neuron] = (
            len(counts) >= 20
            and at_top.sum() > 3 * counts[-5:].max()
            and (at_top[1:] & at_top[:-1]).any()
            and np.sum(highest[neuron] - arrivals > 1e-3 * bulk.half_width[neuron]) > len(arrivals) / 2
        )
    return found


def swapped_axes(trials: Trials) -> list[Finding]:
    """Whether each column carries on into the next, while no frame does."""
    active = np.flatnonzero(extremes_of(trials).active)[:_GLIMPSE]
    if len(active) < _FEWEST_COLUMNS or trials.n_pairs() < 4:
        return []
    across = np.nan_to_num(bulk_of(trials).values[active, :_GLIMPSE].astype(float))
    across -= across.mean(0)
    across /= np.where((deviation := across.std(0)) > 0, deviation, 1)
    across -= across.mean(1, keepdims=True)  # neither axis keeps its baselines
    by_column = float(np.median(correlations(across[1:].T, across[:-1].T)))
    by_frame = float(np.median(correlations(across[:, 1:], across[:, :-1])))
    if not by_column > max(0.3, 2 * by_frame):
        return []
    message = (
        f"The axes look swapped: each neuron correlates with the next at {by_column:.2f}, and each frame with the "
        f"next at {by_frame:z.2f}. Activity is (time, neurons): transpose it, or give a file's layout= (--layout)."
    )
    return [Finding("swapped", [], [], message)]
