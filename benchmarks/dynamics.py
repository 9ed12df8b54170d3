"""What the default call says that a population computes: attractors, nonlinearity, conditions and behaviour."""

import warnings
from dataclasses import replace

import numpy as np

import cornn_lightning as cornn
from benchmarks.problems import fit
from tests import populations
from tests.populations import RECORDINGS, Population

NO_RECORDINGS = {"skipped": "the real recordings are not in ../shared/recordings"}
TRUE = {"wells": ["point"] * 2, "cycle": ["cycle"], "ring": ["ring"], "line": ["line"], "spiral": ["point"]}
MEASUREMENTS = {"counts": lambda counts: counts, "calcium": populations.calcium}


def kinds(model, activity):
    return [each.shape or each.kind for each in model.attractors(activity)]


def of_flow(name, measurement, seeds=range(5)):
    rows = []
    for seed in seeds:
        activity = MEASUREMENTS[measurement](Population(name, seed=seed).counts)
        model = fit(activity)
        found = model.metrics["dynamics"]
        rows.append(
            [model.rank or "full", kinds(model, activity), found["nonlinear"], found["runs_like_recording"]]
        )
    ranks, found, nonlinear, alike = zip(*rows, strict=True)
    right = sum(each == TRUE[name] for each in found)
    return {"right": right, "nonlinear": sum(nonlinear), "run alike": sum(alike), "ranks": ranks, "found": found}


def flows():
    """Of 5 populations for each flow and measurement."""
    return {f"{name}, {seen}": of_flow(name, seen) for name in TRUE for seen in MEASUREMENTS}


def scrambled(activity, seed):
    """One random phase for each frequency keeps all covariances, and leaves a linear Gaussian process."""
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((len(activity) // 2 + 1, 1)))
    return np.fft.irfft(np.fft.rfft(activity - activity.mean(0), axis=0) * phases, len(activity), axis=0)


def linear_network(seed, n=40, n_frames=4000):
    rng = np.random.default_rng(seed)
    step, states = 0.85 * np.eye(n) + rng.normal(0, 0.12 / n**0.5, (n, n)), rng.normal(size=(n_frames, n))
    for frame in range(1, n_frames):
        states[frame] += step @ states[frame - 1]
    return states + rng.normal(0, 0.5, states.shape)


def linear():
    """How many of 40 linear recordings are called nonlinear. ``flows`` has the first five spirals too."""
    worms = [np.load(path)["activity"] for path in sorted(RECORDINGS.glob("named_worms/*.npz"))]
    sets = {
        "scrambled worms": (scrambled(worm, seed) for seed, worm in enumerate(2 * worms)),
        "linear networks": (linear_network(seed) for seed in range(8)),
        "spirals, counts": (Population("spiral", seed=seed).counts for seed in range(10)),
        "spirals, calcium": (populations.calcium(Population("spiral", seed=seed).counts) for seed in range(6)),
    }
    claims = {name: [fit(each).metrics["dynamics"]["nonlinear"] for each in made] for name, made in sets.items()}
    return {name: f"{sum(each)} of {len(each)}" for name, each in claims.items()}


def bump_turns(model, recording):
    """By octant, the degrees between inputs of 2 and -2 over a second: in runs, and by regression in the fly."""
    activity, steps = np.asarray(recording.activity), round(1 / recording.dt)

    def angle(frames):
        return np.angle((np.asarray(frames) - activity.mean(0)) @ np.exp(1j * np.arange(16) * np.pi / 8))

    states, velocity = np.asarray(model.smooth(recording, deconvolve=True)), recording.inputs[:, 0]
    firsts = np.concatenate([np.arange(start, stop - steps) for start, stop in recording.trial_bounds])
    octants, course = (angle(states[firsts]) + np.pi) // (np.pi / 4), np.unwrap(angle(activity))
    found = {"model": [], "fly": []}
    for own in (firsts[octants == octant] for octant in range(8)):
        left, right = (model.simulate(states[own[::10]], inputs=np.full((steps, 1), u)) for u in (2.0, -2.0))
        found["model"].append(np.median(np.unwrap(angle(left))[:, -1] - np.unwrap(angle(right))[:, -1]))
        means = [velocity[first : first + steps].mean() for first in own]
        found["fly"].append(4 * np.polyfit(means, course[own + steps] - course[own], 1)[0])
    return {name: np.degrees(turns).round().tolist() for name, turns in found.items()}


def rings():
    if not RECORDINGS.is_dir():
        return NO_RECORDINGS
    mouse = cornn.read(RECORDINGS / "head_angle" / "running.npz", behaviour="behaviour")
    fly = cornn.read(RECORDINGS / "fly_ring" / "fly3.npz", inputs="inputs")
    of_mouse, of_fly = fit(mouse), fit(fly)
    return {
        "mouse": {"attractors": kinds(of_mouse, mouse), "heading": of_mouse.metrics["behaviour"]},
        "fly": {"attractors": kinds(of_fly, fly), "gating": of_fly.is_gated, "turns": bump_turns(of_fly, fly)},
    }


def conditions():
    if not RECORDINGS.is_dir():
        return NO_RECORDINGS
    reaches = cornn.read(RECORDINGS / "reaching" / "reach2dir.npz", inputs="inputs", conditions="condition")
    mouse = cornn.read(RECORDINGS / "steinmetz" / "steinmetz2.npz", inputs="inputs", conditions="inputs")
    found = {"reaching": fit(reaches), "labels alone": fit(replace(reaches, inputs=None)), "steinmetz": fit(mouse)}
    return {
        name: model.metrics["reproduction"]["averages"] | {"rank": model.rank} for name, model in found.items()
    }


PARTS = (flows, linear, rings, conditions)


def run():
    warnings.simplefilter("ignore")
    return {part.__name__: part() for part in PARTS}
