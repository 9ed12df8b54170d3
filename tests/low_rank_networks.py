"""Recordings of a network of rank 2 whose every part is known. Nothing here shares code with the package."""

from typing import NamedTuple

import numpy as np

import cornn_lightning as cornn

ALPHA = 0.15


class Run(NamedTuple):
    """``rates`` are in spikes per frame; ``counts`` are drawn from them, and ``traces`` have white noise added."""

    states: np.ndarray
    rates: np.ndarray
    counts: np.ndarray
    traces: np.ndarray


class Network:
    """``z' = z + alpha (N^T tanh(M z + d + light) + B u - z) + noise``.

    The default ``gain`` of the feedback gives a limit cycle, and one below 1 a stable focus.
    """

    def __init__(self, n_neurons=24, gain=2.0, noise=0.12, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.loadings, self.baseline = 0.7 * rng.normal(size=(n_neurons, 2)), rng.normal(-0.3, 0.3, n_neurons)
        self.readout = np.linalg.pinv(self.loadings).T @ np.array([[gain, 1.2], [-1.2, gain]])
        self.peak, self.noise = rng.uniform(1.5, 4, n_neurons), noise
        self.input_factor, self.light_gain = np.array([1.0, -0.5]), np.zeros(n_neurons)

    def run(self, n_frames, inputs=None, light=None, noise=True, start=None):
        """Row ``t`` of ``inputs`` and ``light`` drives the step from frame ``t``."""
        rng, states, rates, lit = self.rng, [], [], 0
        state = rng.normal(size=2) if start is None else start
        for frame, kick in enumerate(noise * self.noise * rng.normal(size=(n_frames, 2))):
            rate = np.tanh(self.loadings @ state + self.baseline + lit)
            states.append(state)
            rates.append(self.peak * (1 + rate) / 2)
            drive = rate @ self.readout + (0 if inputs is None else self.input_factor * inputs[frame])
            state = state + ALPHA * (drive - state) + kick
            lit = lit + ALPHA * ((0 if light is None else self.light_gain * light[frame]) - lit)
        rates = np.array(rates)
        traces = rates + 0.15 * self.peak * rng.normal(size=rates.shape)
        return Run(np.array(states), rates, rng.poisson(rates).astype(np.float32), traces.astype(np.float32))


def fit(activity, inputs=None, **arguments):
    return cornn.fit(activity, inputs, **{"rank": 2, "validation": 0, "verbose": False} | arguments)
