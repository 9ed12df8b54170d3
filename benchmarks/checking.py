"""What ``check`` finds where nothing is wrong, and what it costs."""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np

import cornn_lightning as cornn
from benchmarks.measure import PeakMemory, isolated, timed
from benchmarks.problems import figure_3, fit
from cornn_lightning.datamodules import ChaoticDataModule
from tests import clean_recordings
from tests.forecast_score import RECORDINGS

REAL = {
    "worm/*.npz": {},
    "named_worms/*.npz": {},
    "miniscope/*.csv": {},
    "head_direction/*.mat": {"key": "Qrun"},
    "macaque_v1_v2/*.mat": {"key": "X"},
    "human_units/*.nwb": {},
    "nwb_units/*.nwb": {},
    "hippocampus/*.mat": {},
    "calcium_events/*.csv": {},
    "suite2p_*": {},
    "kilosort": {"sampling_rate": 30000},
    "matlab_v73/*.mat": {},
    "motor_cortex/*.mat": {"key": "dataTensor", "layout": "time,neurons,trials"},
    "reaching/*.npz": {},
    "steinmetz/*.npz": {},
    "gfp_control/*.nwb": {},
    "mouse_*/*.npz": {},
    "maze/*.npz": {},
    "head_angle/*.npz": {},
    "fly_ring/*.npz": {},
}


def in_brief(findings):
    return "; ".join(f"{found.kind} {found.neurons or ''} {found.frames or ''}".strip() for found in findings)


def clean():
    kinds = clean_recordings.KINDS | clean_recordings.TASKS
    cases = [(kind, seed) for kind in kinds for seed in range(100, 105)]
    found = {f"{kind}, seed {seed}": cornn.check(clean_recordings.draw(kind, seed)) for kind, seed in cases}
    return {"recordings": len(cases), "with a finding": sum(map(bool, found.values()))} | {
        name: in_brief(findings) for name, findings in found.items() if findings
    }


def real():
    paths = {path: options for pattern, options in REAL.items() for path in sorted(RECORDINGS.glob(pattern))}
    found = {path.name: cornn.check(cornn.read(path, **options)) for path, options in paths.items()}
    return {"recordings": len(found)} | {name: in_brief(findings) for name, findings in found.items() if findings}


def glitches():
    data = ChaoticDataModule(200, 6000, input_noise=0.1, measurement="gaussian", random_units=True, glitches=0.003)
    true = set(np.flatnonzero(data.true_glitches))
    found = {frame for finding in cornn.check(data.activity) for frame in finding.frames}
    return {"frames": len(true), "missed": len(true - found), "false": len(found - true)}


def runs():
    """Runs of 20 times the range, in one neuron or all, at either end or within, in any units."""
    figures, rng = {}, np.random.default_rng(0)
    for kind in ("Gaussian noise", "indicator", "sparse calcium", "counts"):
        clean, found = np.asarray(clean_recordings.draw(kind, 104)), []
        clean = clean.reshape(-1, n_neurons := clean.shape[-1])
        for length, neurons, place in itertools.product((1, 4, 30, 200), ([3], slice(None)), (0, 0.4, 1)):
            activity, start = clean.astype(float), int(place * (len(clean) - length))
            activity[start : start + length, neurons] += 20 * np.ptp(clean, axis=0)[neurons]
            findings = cornn.check(activity * 10 ** rng.uniform(-3, 3, n_neurons))
            found.append(
                {frame for each in findings for frame in each.frames} == set(range(start, start + length))
            )
        figures[kind] = f"{sum(found)} of {len(found)} found exactly"
    return figures


def cost(activity):
    """The time includes a pass for each neuron's range, which a fit makes anyway."""
    checking, fitting = (
        timed(lambda: cornn.check(activity), 3)[0],
        timed(lambda: fit(activity, screen=False), 2)[0],
    )
    return {"check, s": checking, "fit without it, s": fitting, "share": checking / fitting}


def memory(path):
    cornn.check(np.random.default_rng(0).normal(size=(100, 10)))
    with PeakMemory() as gauge:
        seconds, _ = timed(lambda: cornn.check(np.load(path, mmap_mode="r")))
    return {"file, MB": path.stat().st_size / 1e6, "memory, MB": (gauge.peak - gauge.before) / 1e6, "s": seconds}


def streaming():
    figures, activity = (
        {},
        ChaoticDataModule(200, 30000, measurement="gaussian", glitches=0.003).activity[0].numpy(),
    )
    with tempfile.TemporaryDirectory() as folder:
        for factor in (1, 10):
            np.save(path := Path(folder, "activity.npy"), np.tile(activity, (factor, 1)))
            figures[f"{factor * len(activity)} frames"] = isolated(memory, path)
    return figures


def run():
    warnings.simplefilter("ignore")
    problems = {
        "rates, 1000 x 6000": figure_3(1000, 6000)[0],
        "rates, 200 x 3000": figure_3(200, 3000)[0],
        "Gaussian noise, 200 x 6000": ChaoticDataModule(200, 6000, measurement="gaussian").activity,
        "counts, 200 x 6000": ChaoticDataModule(200, 6000, measurement="poisson").activity,
    }
    return {
        "clean simulations": clean(),
        "real recordings": real() if RECORDINGS.is_dir() else "not in ../shared/recordings",
        "glitches": glitches(),
        "runs": runs(),
        "cost": {name: cost(activity) for name, activity in problems.items()},
        "streaming": streaming(),
    }
