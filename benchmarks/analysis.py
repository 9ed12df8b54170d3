"""The analyses of fitted networks, checked against the networks that made the data.

Run with ``python -m benchmarks.analysis``. Every fit is ``fit`` with its defaults; only tests pass ``told``.
"""

import itertools
import json

import numpy as np
import torch

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule, FlipFlopDataModule


def remembered_states(data):
    """Where the generator comes to rest after each pattern of pulses. No search is involved."""
    patterns = torch.tensor(list(itertools.product((-1.0, 1.0), repeat=data.n_bits)), dtype=torch.float64)
    inputs = torch.zeros(len(patterns), 3000, data.n_bits, dtype=torch.float64)
    inputs[:, :5] = patterns.unsqueeze(1)
    start = torch.zeros(len(patterns), data.n_neurons, dtype=torch.float64)
    return data.generator.simulate(start, inputs.shape[1], inputs)[:, -1]


def flip_flop(seed, n_neurons=100, **options):
    """The fitted network's stable states against the generator's."""
    data = FlipFlopDataModule(n_neurons, seed=seed, **options)
    model = cornn.fit(data.activity, data.inputs, verbose=False)
    points, true = model.fixed_points(data.activity), remembered_states(data)
    distances = torch.cdist(points[points.is_stable].states, true) / n_neurons**0.5
    nearest = distances.min(1)
    return {
        "stable_states": len(distances),
        "generator_states_matched": len(nearest.indices.unique()),
        "largest_distance": float(nearest.values.max()),
        "distance_between_true_states": float(torch.pdist(true).min() / n_neurons**0.5),
    }


def multi_region_weight(regions, seed, gains=(1.8, 2.2, 2.6), share_connected=0.1):
    """Dense chaotic regions, joined by sparse projections."""
    rng, size = np.random.default_rng(seed), np.bincount(regions)[regions]
    weight = rng.standard_normal((len(regions), len(regions))) * np.take(gains, regions) / np.sqrt(size)
    weight *= (regions[:, None] == regions) | (rng.random(weight.shape) < share_connected)
    np.fill_diagonal(weight, 0)
    return weight


def region_currents(seed, sizes=(60, 70, 80), n_steps=3000, n_trials=5, told=None, **options):
    """The correlation of each of the nine currents with the true one, over time and neurons, on new trials.

    Each neuron's mean is removed first, so that constant offsets do not count as agreement.
    """
    regions = np.repeat(np.arange(len(sizes)), sizes)
    weight = multi_region_weight(regions, seed)
    data = ChaoticDataModule(
        len(regions), n_steps // n_trials, n_trials=n_trials, weight=weight, seed=seed, **options
    )
    model = cornn.fit(data.activity, verbose=False, **told or {})
    rates = data.simulation("test").rates
    correlations = []
    for (target, source), fitted in model.region_currents(rates, regions).items():
        true = rates.numpy()[..., regions == source] @ weight[regions == target][:, regions == source].T
        pair = [(current - current.mean((0, 1))).ravel() for current in (fitted.numpy(), true)]
        correlations.append(np.corrcoef(pair)[0, 1])
    return {"lowest_correlation": float(min(correlations)), "median_correlation": float(np.median(correlations))}


def stimulation(seed, n_neurons=200, n_steps=3000, k=5, n_targets=10, n_random=1000, told=None, **options):
    """The share of random sets that the set chosen on the fitted model beats, when all run on the generator."""
    data = ChaoticDataModule(n_neurons, n_steps, seed=seed, **options)
    model = cornn.fit(data.activity, verbose=False, **told or {})
    rng, states = np.random.default_rng(seed), data.simulation("test").rates[0]
    shares = []
    for _ in range(n_targets):
        start, target = states[rng.choice(len(states), 2, replace=False)]
        choice = model.choose_stimulation(start, target, k)
        sets = [choice.neurons, *(rng.choice(n_neurons, k, replace=False) for _ in range(n_random))]
        stimuli = torch.zeros(len(sets), n_neurons, dtype=torch.float64)
        stimuli.scatter_(1, torch.from_numpy(np.array(sets)), choice.strength)
        currents = stimuli.unsqueeze(1).expand(-1, choice.stop, -1)
        ends = data.generator.simulate(start.expand_as(stimuli), choice.stop, extra_currents=currents)[:, -1]
        distances = (ends - target).norm(dim=1)
        shares.append(float((distances[0] < distances[1:]).double().mean()))
    return {"lowest_share_beaten": min(shares), "median_share_beaten": float(np.median(shares))}


def run(n_networks=5) -> dict:
    """Each figure, for each network."""
    cases = {"flip_flop": (flip_flop, {})}
    for dynamics in ("rate", "current"):
        for n_steps in (3000, 6000):
            options = {"dynamics": dynamics, "n_steps": n_steps}
            cases[f"region_currents_{dynamics}_{n_steps}_steps"] = (region_currents, options)
        cases[f"stimulation_{dynamics}"] = (stimulation, {"dynamics": dynamics})
    results = {}
    for name, (measure, options) in cases.items():
        networks = [measure(seed, **options) for seed in range(n_networks)]
        results[name] = {figure: [network[figure] for network in networks] for figure in networks[0]}
    return results


if __name__ == "__main__":
    for name, figures in run().items():
        print(name)
        for figure, values in figures.items():
            print(f"  {figure:<30}{json.dumps([round(value, 4) for value in values])}")
