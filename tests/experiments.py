"""A noisy chaotic network that can be recorded on several days and stimulated, in NumPy alone."""

import numpy as np

import cornn_lightning as cornn

JOINT = {"measurement": "gaussian", "dynamics": "rate", "validation": 0, "verbose": False}


def off_diagonal_r(first, second):
    off = ~np.eye(len(first), dtype=bool)
    return float(np.corrcoef(np.asarray(first)[off], np.asarray(second)[off])[0, 1])


class Brain:
    """``r' = r + alpha (tanh(W r + gain light + noise) - r)``, recorded with noise 0.1."""

    def __init__(self, n_neurons, g=3.0, input_noise=0.1, alpha=0.1, seed=0):
        self.rng, self.n, self.input_noise, self.alpha = np.random.default_rng(seed), n_neurons, input_noise, alpha
        self.weight = self.rng.normal(0, g / n_neurons**0.5, (n_neurons, n_neurons)) * (1 - np.eye(n_neurons))
        self.gain = self.rng.uniform(1, 4, n_neurons)

    def step(self, rates, light, noise=0):
        return rates + self.alpha * (np.tanh(rates @ self.weight.T + self.gain * light + noise) - rates)

    def run(self, n_frames, light=None):
        """The rates, and their recording."""
        rates = [self.rng.uniform(-1, 1, self.n)]
        for frame, noise in enumerate(self.rng.normal(0, self.input_noise, (n_frames - 1, self.n))):
            rates.append(self.step(rates[-1], 0 if light is None else light[frame], noise))
        return np.array(rates), (rates + self.rng.normal(0, 0.1, (n_frames, self.n))).astype(np.float32)

    def session(self, n_frames, neurons, **more):
        """These neurons, each with a gain and an offset for the day."""
        gain, offset = self.rng.uniform(0.5, 2, len(neurons)), self.rng.normal(0, 1, len(neurons))
        activity = (gain * self.run(n_frames)[1][:, neurons] + offset).astype(np.float32)
        return cornn.Recording(activity, neuron_ids=[f"cell {neuron}" for neuron in neurons], **more)

    def weights_of(self, ids):
        neurons = [int(name.split()[1]) for name in ids]
        return self.weight[np.ix_(neurons, neurons)]

    def pulses(self, n_frames, n_targets=4, n_reached=None):
        """In every 18 frames, a few random neurons get light for 6."""
        light = np.zeros((n_frames, self.n), np.float32)
        for start in range(6, n_frames, 18):
            light[start : start + 6, self.rng.choice(n_reached or self.n, n_targets, replace=False)] = 1
        return light

    def responses(self, states):
        """``[i, j]``: the mean change of ``i`` over 20 frames after 6 of light on ``j`` alone."""
        targets, total = np.eye(self.n + 1, self.n)[:, None], 0
        for step in range(20):
            states = self.step(states, targets * (step < 6))
            total = total + states.mean(1) / 20
        return (total[:-1] - total[-1]).T
