"""Find a light pattern by gradient descent through a fitted network, and deliver it to the true one.

Its rival is ``choose_stimulation``, which holds a few neurons at a constant light. Both spend the same total.
"""

import argparse

import numpy as np
import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule

N_TARGETS, PULSE = 4, 15


def optimised_light(model, start, goal, total, iterations):
    """``(steps, neurons)``. A softmax keeps it positive, and its sum at ``total``."""
    logits = torch.zeros(PULSE * model.n_neurons, requires_grad=True)
    optimizer = torch.optim.Adam([logits], lr=0.2)

    def light():
        return total * logits.softmax(0).reshape(PULSE, -1)

    for _ in range(iterations):
        optimizer.zero_grad()
        reached = model.rollout(start, stimulation=light())[-1]
        (reached - goal).square().mean().backward(inputs=[logits])
        optimizer.step()
    return light().detach()


class Brain:
    """Stands in for the animal: a chaotic network, in which light moves each neuron by an amount of its own."""

    def __init__(self, n_neurons, seed):
        self.network = ChaoticDataModule(n_neurons, g=2, alpha=0.15, seed=seed).generator.float()
        self.gain = 0.5 + 2 * torch.rand(n_neurons)

    def run(self, rates, light, noise=0.0):
        currents = self.gain * light + noise * torch.randn_like(light)
        return self.network.simulate(rates, len(light), extra_currents=currents)


def experiment(seed, n_neurons, n_frames, n_goals, iterations):
    """The true distance to the goal, averaged over goals: in the dark, by the rival, and by gradient descent."""
    torch.manual_seed(seed)
    brain = Brain(n_neurons, seed)
    pulses = (torch.rand(n_frames // 5, n_neurons) < 0.05).float().repeat_interleave(5, dim=0)
    rates = brain.run(2 * torch.rand(n_neurons) - 1, pulses, noise=0.3)[:-1]
    recorded = rates + 0.1 * torch.randn_like(rates)
    choices = {"measurement": "gaussian", "dynamics": "rate", "rank": "full", "validation": 0}
    model = cornn.fit(recorded, stimulation=pulses, verbose=False, **choices)

    distances = []
    for now, then in torch.randint(100, n_frames, (n_goals, 2)).tolist():
        start = model.state(recorded[: now + 1], stimulation=pulses[: now + 1])
        goal = rates[then]  # where the network was at another time
        dark, constant = torch.zeros(2, PULSE, n_neurons)
        constant[:, model.choose_stimulation(start, goal, N_TARGETS, n_steps=PULSE).neurons] = 1
        optimised = optimised_light(model, start, goal, N_TARGETS * PULSE, iterations)
        ends = [brain.run(rates[now], light)[-1] for light in (dark, constant, optimised)]
        distances.append([float((end - goal).square().mean().sqrt()) for end in ends])
    return np.mean(distances, axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"networks": 5, "neurons": 30, "frames": 2000, "goals": 5, "iterations": 150}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    flags, distances = parser.parse_args(), []
    for seed in range(flags.networks):
        distances.append(experiment(seed, flags.neurons, flags.frames, flags.goals, flags.iterations))
        dark, chosen, optimised = distances[-1]
        print(f"network {seed}: dark {dark:.3f}, choose_stimulation {chosen:.3f}, optimised {optimised:.3f}")
