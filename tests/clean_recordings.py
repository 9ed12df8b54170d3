"""Simulated recordings in which everything is real signal. The benchmarks use them too."""

import numpy as np
from scipy.signal import lfilter

from cornn_lightning import read
from cornn_lightning.datamodules import ChaoticDataModule, FlipFlopDataModule, TimedResponseDataModule


def _chaotic(**options):
    def draw(rng, seed):
        size = {"n_neurons": int(rng.integers(12, 60)), "n_steps": int(rng.integers(300, 1500))}
        return ChaoticDataModule(**size | options, seed=seed).activity

    return draw


def _events(rng, synchronous=0.0):
    """Sparse events of very unequal size, in neurons of unequal rate and gain."""
    shape = (2000, int(rng.integers(12, 60)))
    chance = rng.uniform(0.003, 0.03, shape[1]) + 0.8 * (rng.random((shape[0], 1)) < synchronous)
    return (rng.random(shape) < chance) * rng.lognormal(0, 0.7, shape) * rng.uniform(0.5, 2, shape[1])


def _calcium(rng, synchronous=0.0):
    traces = lfilter([1], [1, -rng.uniform(0.5, 0.95)], _events(rng, synchronous), axis=0)
    return traces + rng.normal(0, rng.choice([0.02, 0.1, 0.3]), traces.shape)


def _bursts(rng, seed):
    counts = rng.poisson(rng.uniform(0.05, 1, 30), (2000, 30))
    counts[rng.integers(2000, size=3)] += rng.poisson(10, (3, 30))
    counts[rng.integers(2000, size=8), rng.integers(30, size=8)] += 25
    return counts


def _onsets(rng, seed):
    """Trials in which every neuron answers a stimulus within a frame, and is back soon after."""
    response = np.r_[np.zeros(60), rng.uniform(0, 0.8) ** np.arange(90)][:, None] * rng.normal(4, 4, 25)
    return response + 0.2 * lfilter([1], [1, -0.8], rng.normal(size=(12, 150, 25)), axis=1)


def _silences(rng, seed):
    """Counts of cells that fire in only a part of the recording, as place cells do."""
    is_on = rng.permuted(np.arange(10)[:, None].repeat(25, 1) < 4, axis=0).repeat(
        rng.multinomial(2000, np.full(10, 0.1)), axis=0
    )
    return rng.poisson(is_on * rng.uniform(0.05, 6, 25))


def _up_states(rng, seed):
    """All neurons rise far above their noise within a few frames, and stay there for a while."""
    state = np.zeros(1500)
    for start in rng.integers(1300, size=2):
        state[start : start + rng.integers(5, 200)] = 1
    drive = state[:, None] * rng.uniform(5, 30, 20) + rng.normal(size=(1500, 20))
    return lfilter([0.4], [1, -0.6], drive, axis=0) + rng.normal(0, 0.1, drive.shape)


POISSON = {"conversion_noise_kind": "poisson", "conversion_noise": 1e-3}
KINDS = {
    "exact rates": _chaotic(),
    "leaky currents, with inputs": _chaotic(dynamics="current", n_inputs=2),
    "Poisson conversion noise": _chaotic(**POISSON | {"conversion_noise": 0.1}),
    "Poisson conversion noise, fast neurons": _chaotic(alpha=0.9, **POISSON),
    "quiet and fast, in trials": _chaotic(alpha=0.9, g=0.5, n_trials=6, n_steps=150),
    "Gaussian noise": _chaotic(measurement="gaussian", input_noise=0.1, random_units=True),
    "Gaussian noise, drift and bleaching": _chaotic(measurement="gaussian", drift=0.3, bleaching=0.3),
    "indicator": _chaotic(measurement="calcium", random_units=True),
    "counts": _chaotic(measurement="poisson", mean_count=5, input_noise=1.0),
    "sparse counts in short trials": _chaotic(measurement="poisson", mean_count=0.2, n_trials=60, n_steps=20),
    "sparse calcium": lambda rng, seed: _calcium(rng),
    "calcium with population events": lambda rng, seed: 500 + 100 * _calcium(rng, 0.002),
    "deconvolved events": lambda rng, seed: _events(rng),
    "deconvolved population events": lambda rng, seed: _events(rng, 0.002),
    "events on a floor of noise": lambda rng, seed: (e := _events(rng, 0.002)) + rng.normal(0, 0.01, e.shape),
    "bursts": _bursts,
    "counts that the reader smoothed": lambda rng, seed: read(
        _bursts(rng, seed), dt=0.05, smooth=0.1, layout="time,neurons"
    ),
    "rates without noise": _chaotic(input_noise=0, conversion_noise=0),
    "cells that fall silent": _silences,
    "up states": _up_states,
    "stimulus onsets": _onsets,
}
TASKS = {
    "flip-flop": lambda rng, seed: FlipFlopDataModule(32, 20, seed=seed, **POISSON).activity,
    "timed response": lambda rng, seed: TimedResponseDataModule(48, 10, n_steps=100, seed=seed).activity,
}


def draw(kind, seed):
    return (KINDS | TASKS)[kind](np.random.default_rng(seed), seed)
