"""A closed loop on a noisy simulated network: fit, choose a stimulus, deliver it, update, and plot the error."""

import argparse
import time

import numpy as np
from matplotlib.figure import Figure

import cornn_lightning as cornn

N_NEURONS, N_TARGETS, FIRST_FRAMES, WAIT, PULSE = 30, 4, 400, 25, 15


class Brain:
    """Stands in for the animal. Light moves each neuron by an amount of its own, and inhibits some."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.weight = rng.normal(0, 2 / N_NEURONS**0.5, (N_NEURONS, N_NEURONS)) * (1 - np.eye(N_NEURONS))
        self.gain = rng.uniform(0.5, 3, N_NEURONS) * rng.choice([1, -1], N_NEURONS, p=[0.8, 0.2])
        self.rates = rng.uniform(-1, 1, N_NEURONS)

    def record(self, light):
        """A noisy frame for each row of light, which then acts until the next frame."""
        frames = []
        for row in light:
            frames.append(self.rates + self.rng.normal(0, 0.1, N_NEURONS))
            self.rates = self.step(self.rates, row, self.rng.normal(0, 0.3, N_NEURONS))
        return np.array(frames)

    def step(self, rates, light, noise=0):
        return rates + 0.15 * (np.tanh(self.weight @ rates + self.gain * light + noise) - rates)

    def outcome(self, neurons):
        """Where light on these neurons would take the rates from here. Only a simulation can ask that."""
        rates = self.rates
        for _ in range(PULSE):
            rates = self.step(rates, np.isin(range(N_NEURONS), neurons))
        return rates


def experiment(n_trials, seed=0):
    """Each trial's true distance to its goal, with the updated model's stimulus and with the first one's."""
    brain, dark = Brain(seed), np.zeros((WAIT, N_NEURONS))
    spontaneous = brain.record(np.zeros((FIRST_FRAMES, N_NEURONS)))
    model, first = (
        cornn.fit(spontaneous, measurement="gaussian", dynamics="rate", validation=0, verbose=False)
        for _ in range(2)
    )
    distances, seconds = [], []
    for _ in range(n_trials):
        recent = brain.record(dark)
        goal = brain.outcome(brain.rng.choice(N_NEURONS, N_TARGETS, replace=False))  # so it can be reached
        stimuli = [
            each.choose_stimulation(each.state(recent), goal, N_TARGETS, n_steps=PULSE) for each in (model, first)
        ]
        distances.append([np.mean((brain.outcome(each.neurons) - goal) ** 2) ** 0.5 for each in stimuli])

        light = dark.copy()
        light[:PULSE, stimuli[0].neurons] = 1
        trial, began = np.concatenate([recent, brain.record(light)]), time.perf_counter()
        model.partial_fit(trial, stimulation=np.concatenate([dark, light]))
        seconds.append(time.perf_counter() - began)
    return np.array(distances), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    distances, seconds = experiment(parser.parse_args().trials)
    blocks = np.array_split(np.arange(len(distances)), min(6, len(distances)))
    trials, means = [block[-1] + 1 for block in blocks], np.array([distances[block].mean(0) for block in blocks])
    for trial, (updated, first) in zip(trials, means, strict=True):
        print(f"up to trial {trial:2}: distance to the goal {updated:.3f}, and {first:.3f} with the first model")
    print(f"update median {1e3 * np.median(seconds):.0f} ms")

    ax = (figure := Figure(layout="constrained")).subplots()
    ax.plot(trials, means, "o-", label=["updated model", "first model"])
    ax.set(xlabel="trial", ylabel="distance to the goal", ylim=0)
    ax.legend()
    figure.savefig("closed_loop.png")
