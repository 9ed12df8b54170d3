"""The default call on populations that follow a few shared variables: real spikes, known flows, and the cost."""

import warnings

import numpy as np

from benchmarks import gpfa
from benchmarks.measure import PeakMemory, isolated, timed
from benchmarks.problems import fit
from tests import populations
from tests.populations import Population

NO_RECORDINGS = {"skipped": "the real recordings are not in ../shared/recordings"}


def warm_up():
    """So that no import is timed."""
    warnings.simplefilter("ignore")
    fit(Population("cycle", 10, 300).counts)


def timed_fit(activity):
    seconds, model = timed(lambda: fit(activity))
    return model, {"rank": model.rank or "full", "seconds": seconds}


def co_smoothing():
    """Bits per spike of units that are hidden in held-out trials."""
    if not populations.RECORDINGS.is_dir():
        return NO_RECORDINGS
    warm_up()
    figures = {}
    for name in populations.SPIKE_FILES:
        data = populations.co_smoothing_split(name)
        model, cost = timed_fit(data.training)
        ours, smoothing = populations.co_smoothing(model, data), populations.smoothing_baseline(data)
        figures[name] = {"model": ours, "smoothing": smoothing, "ratio": ours / smoothing} | cost
    return figures


def co_smoothing_by_gpfa():
    if not populations.RECORDINGS.is_dir():
        return NO_RECORDINGS
    warnings.simplefilter("ignore")
    return {
        name: gpfa.co_smoothing(
            populations.co_smoothing_split(name), populations.spike_trials(name)[1]["dt"].item()
        )
        for name in populations.SPIKE_FILES
    }


def flows(n_populations=5):
    """Medians over populations of 45 neurons and 10,000 frames."""
    warm_up()
    figures = {}
    for name in ("wells", "cycle", "ring"):
        rows, ranks = [], []
        for seed in range(n_populations):
            population = Population(name, seed=seed)
            model, cost = timed_fit(population.counts)
            ranks.append(cost.pop("rank"))
            rows.append(populations.flow_scores(model, population) | cost)
        figures[name] = {key: float(np.median([row[key] for row in rows])) for key in rows[0]} | {"ranks": ranks}
    return figures


def ring():
    """Head-direction cells: the recorded spikes, and those that a noisy run generates."""
    if not populations.RECORDINGS.is_dir():
        return NO_RECORDINGS
    warm_up()
    figures = {}
    for state in ("running", "REM"):
        trials, preferred = populations.head_direction(state)
        model, cost = timed_fit(trials)
        figures[state] = {
            "recorded": populations.ring_scores(trials, preferred),
            "generated": populations.ring_scores(populations.generated_spikes(model, trials), preferred),
        } | cost
    return figures


def cost_at(n_frames, n_neurons):
    warm_up()
    counts = Population("cycle", n_neurons, n_frames).counts
    with PeakMemory() as memory:
        _, cost = timed_fit(counts)
    return cost | {"peak GB of the process": memory.peak / 1e9}


def scaling(n_frames=10_000, n_neurons=45):
    first = isolated(cost_at, n_frames, n_neurons)
    figures = {f"{n_frames} x {n_neurons}": first}
    for shape in ((10 * n_frames, n_neurons), (n_frames, 10 * n_neurons)):
        cost = isolated(cost_at, *shape)
        figures["{} x {}".format(*shape)] = cost | {"times the first": cost["seconds"] / first["seconds"]}
    return figures


def memory():
    return {"30000 x 1500": isolated(cost_at, 30_000, 1500)}


PARTS = (co_smoothing, co_smoothing_by_gpfa, flows, ring, scaling, memory)


def run():
    return {part.__name__: part() for part in PARTS}
