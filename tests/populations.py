"""Populations that follow a few shared variables, and scores that share no code with the package.

The scores call only a model's ``smooth`` and ``simulate``. The benchmarks use them too.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import xlogy
from sklearn.decomposition import PCA
from sklearn.linear_model import PoissonRegressor

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
DT = 0.05
N_RUNS, RUN_FRAMES, SETTLING = 20, 2000, 400

# The velocity of z = x + iy per second, and the deviation of the white noise that is added to it.
FLOWS = {
    "wells": (lambda z: 2 * (z.real - z.real**3) - 2j * z.imag, 0.7),
    "cycle": (lambda z: 2 * z * (1 - abs(z) ** 2) + 2j * z, 0.4),
    "ring": (lambda z: 3 * z * (1 - abs(z) ** 2), 0.4),
    "line": (lambda z: -2j * z.imag - 4 * (z.real - z.real.clip(-1.2, 1.2)), 0.4),
    "spiral": (lambda z: (3j - 1) * z, 0.8),
}


def run_flow(name, starts, n_frames, rng):
    """Euler steps from each complex start, as (runs, frames)."""
    velocity, noise = FLOWS[name]
    z, states = np.asarray(starts, complex), []
    for kick in noise * DT**0.5 * rng.standard_normal((n_frames, len(z), 2)) @ [1, 1j]:
        z = z + DT * velocity(z) + kick
        states.append(z)
    return np.stack(states, axis=1)


class Population:
    """Neurons tuned to a flow: its complex ``states``, and (frames, neurons) of ``rates`` and ``counts``."""

    def __init__(self, name, n_neurons=45, n_frames=10_000, seed=0):
        tuning, noise, spiking, self._fresh = np.random.SeedSequence(seed).spawn(4)
        tuning, noise, spiking = map(np.random.default_rng, (tuning, noise, spiking))
        self.name = name
        self._hertz, self._bias = tuning.uniform(4, 25, n_neurons), tuning.normal(0, 0.7, n_neurons)
        self._loading = 1.5 * tuning.standard_normal((2, n_neurons))
        self.states = run_flow(name, [1], n_frames, noise)[0]  # z = 1 lies on each flow's attractor, or near
        self.rates = self.rates_at(self.states)
        self.counts = spiking.poisson(self.rates).astype(np.float32)

    def rates_at(self, states):
        """In spikes per frame."""
        currents = np.stack([states.real, states.imag], axis=-1) @ self._loading + self._bias
        return DT * self._hertz * np.logaddexp(0, currents)

    def fresh_runs(self, n_runs=N_RUNS, n_frames=RUN_FRAMES):
        """The rates in new runs of the true flow, started and cut as ``noisy_runs`` does with a model's."""
        starts, rng = evenly_spaced(self.states, n_runs), np.random.default_rng(self._fresh)
        return self.rates_at(run_flow(self.name, starts, SETTLING + n_frames, rng)[:, SETTLING:])


def through_indicator(activity, decay=10):
    """An exponential average with a time constant of ``decay`` frames, which starts settled."""
    kept = np.exp(-1 / decay)
    return lfilter([1 - kept], [1, -kept], activity, axis=0, zi=kept * activity[:1])[0]


def calcium(activity, decay=10, noise=0.3, seed=0):
    """Traces of a population's ``counts`` or ``rates``. ``noise`` is in units of each clean trace's deviation."""
    clean = through_indicator(activity, decay)
    white = np.random.default_rng(seed).standard_normal(clean.shape)
    return (clean + noise * clean.std(0) * white).astype(np.float32)


def r2(estimate, rates):
    """Pooled over neurons, each about its own mean."""
    return float(1 - ((np.asarray(estimate) - rates) ** 2).sum() / ((rates - rates.mean(0)) ** 2).sum())


def distance(run, rates, n_slices=200):
    """The sliced Wasserstein distance in the rates' three leading components, over their deviation in a slice."""
    components = PCA(3, random_state=0).fit(rates)
    slices = np.random.default_rng(0).standard_normal((3, n_slices))
    ours, true = (components.transform(np.asarray(part, float)) @ slices for part in (run, rates))
    levels = (np.arange(200) + 0.5) / 200
    return float((abs(np.quantile(ours, levels, 0) - np.quantile(true, levels, 0)).mean(0) / true.std(0)).mean())


def evenly_spaced(frames, count):
    return np.asarray(frames)[np.linspace(0, len(frames) - 1, count).astype(int)]


def noisy_runs(model, smoothed, n_runs=N_RUNS, n_frames=RUN_FRAMES, seed=0):
    """(runs, frames, neurons), from recorded states, less the frames in which a run settles."""
    runs = model.simulate(evenly_spaced(smoothed, n_runs), SETTLING + n_frames, noise=True, seed=seed)
    return np.asarray(runs)[:, SETTLING + 1 :]


def spread(model, smoothed, rates, n_runs=200, n_steps=400):
    """How far apart noise-free runs from recorded states end, over the spread of the rates."""
    ends = np.asarray(model.simulate(evenly_spaced(smoothed, n_runs), n_steps))[:, -1]
    return float(np.sqrt(ends.var(0).sum() / rates.var(0).sum()))


def flow_scores(model, population, activity=None):
    """``activity`` is what the model was fitted to, if not the counts. It must be in the units of the rates."""
    smoothed = np.asarray(model.smooth(population.counts if activity is None else activity))
    return {
        "R2": r2(smoothed, population.rates),
        "distance": distance(np.concatenate(noisy_runs(model, smoothed)), population.rates),
        "distance of a new true run": distance(np.concatenate(population.fresh_runs()), population.rates),
        "spread": spread(model, smoothed, population.rates),
    }


SPIKE_FILES = {"maze": "mc_maze_small.npz", "reaching": "reach2dir.npz", "head_angle": "running.npz"}


class Split(NamedTuple):
    """Two lists of trials, and a mask of the units that are hidden in the second."""

    training: list
    held_out: list
    hidden: np.ndarray


def spike_trials(name):
    data = np.load(RECORDINGS / name / SPIKE_FILES[name])
    counts, trial = data["activity"].astype(np.float32), data["trial"]
    return [counts[trial == index] for index in np.unique(trial)], data


def split(trials, hidden=None):
    """Every fifth trial is held out, and by default every fourth unit is hidden there."""
    hidden = np.arange(trials[0].shape[1]) % 4 == 3 if hidden is None else hidden.astype(bool)
    return Split([trial for index, trial in enumerate(trials) if index % 5 != 4], trials[4::5], hidden)


def co_smoothing_split(name):
    trials, data = spike_trials(name)
    return split(trials, data.get("heldout"))


def bits_per_spike(predicted, data):
    """Of the hidden units' predicted rates, over each unit's mean rate in those trials (Pei et al. 2021)."""
    counts = np.concatenate(data.held_out)[:, data.hidden].astype(float)
    ours, flat = (
        (xlogy(counts, rate) - rate).sum()
        for rate in (np.maximum(predicted, 1e-9), np.broadcast_to(counts.mean(0), counts.shape))
    )
    return float((ours - flat) / counts.sum() / np.log(2))


def co_smoothing(model, data):
    smoothed = model.smooth([np.where(data.hidden, np.nan, trial) for trial in data.held_out])
    return bits_per_spike(np.concatenate([np.asarray(trial, float) for trial in smoothed])[:, data.hidden], data)


def poisson_read_out(training_features, held_out_features, data, penalty):
    """The hidden units' rates in the held-out trials, by a regression on the training trials."""
    regression = PoissonRegressor(alpha=penalty, solver="newton-cholesky")
    counts = np.concatenate(data.training)[:, data.hidden].astype(float)
    return np.column_stack(
        [regression.fit(training_features, unit).predict(held_out_features) for unit in counts.T]
    )


def smoothing_baseline(data, widths=(2, 4), penalties=(0.01, 0.03)):
    """A Poisson regression on the logarithm of the other units, blurred. It gets its best width and penalty."""

    def features(trials, width):
        blurred = [gaussian_filter1d(trial[:, ~data.hidden].astype(float), width, axis=0) for trial in trials]
        return np.log(np.concatenate(blurred) + 0.1)

    return max(
        bits_per_spike(
            poisson_read_out(features(data.training, width), features(data.held_out, width), data, penalty), data
        )
        for width in widths
        for penalty in penalties
    )


def head_direction(state):
    """Trials of counts in 50 ms bins, in "running" or "REM" sleep, and each cell's preferred angle."""
    trials, data = spike_trials("head_angle")
    if state == "REM":
        counts = loadmat(RECORDINGS / "head_direction" / "DataHDCells_RunSleep.mat")["Qrem"]
        trials = [counts.reshape(-1, 5, counts.shape[1]).sum(1).astype(np.float32)]
    return trials, data["preferred"]


def ring_scores(trials, preferred, width=4, least_length=0.7):
    """Of the population vector: the mean of the preferred directions, weighted by counts blurred over 200 ms.

    A frame is on the ring if that vector is longer than ``least_length``, so that the cells which fire agree on a
    heading. ``heading kept`` is the mean cosine of its angle's change over 1 s, in all frames.
    """
    blurred = [gaussian_filter1d(np.asarray(trial, float), width, axis=0) for trial in trials]
    vectors = [counts @ np.exp(1j * preferred) / np.maximum(counts.sum(1), 1e-9) for counts in blurred]
    lag = round(1 / DT)
    turns = np.concatenate([np.angle(vector[lag:]) - np.angle(vector[:-lag]) for vector in vectors])
    return {
        "on the ring": float((abs(np.concatenate(vectors)) > least_length).mean()),
        "heading kept": float(np.cos(turns).mean()),
    }


def generated_spikes(model, trials, seed=0):
    """Poisson counts from noisy runs that start at recorded states, as (runs, frames, neurons)."""
    smoothed = np.concatenate([np.asarray(trial) for trial in model.smooth(trials)])
    return np.random.default_rng(seed).poisson(noisy_runs(model, smoothed, seed=seed).clip(0))
