"""Recordings without coupling, and networks with sparse coupling. The benchmarks use them too."""

from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat
from scipy.signal import lfilter

from cornn_lightning.datamodules import ChaoticDataModule

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
KINDS = ("rotated_worm", "phase_randomised_worm", "shuffled_macaque", "drifting")
MACAQUE_REGIONS = ["V1"] * 110 + ["V2"] * 31


def _worm(seed):
    return np.load(RECORDINGS / "worm" / f"raw_full_data_worm_{1 + seed % 2}.npz")["arr_0"], np.random.default_rng(
        seed
    )


def rotated_worm(seed):
    worm, rng = _worm(seed)
    return np.column_stack([np.roll(trace, rng.integers(len(trace))) for trace in worm.T])


def phase_randomised_worm(seed):
    worm, rng = _worm(seed)
    spectrum = np.fft.rfft(worm - worm.mean(0), axis=0)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape)), len(worm), axis=0)


def macaque(seed=None):
    """(trials, time, neurons); with a seed, V2's trials are shuffled against V1's."""
    data = loadmat(RECORDINGS / "macaque_v1_v2" / "sample_data.mat")
    first, second = np.hstack([data["X"], data["Y_V1"]]).reshape(400, 10, -1), data["Y_V2"].reshape(400, 10, -1)
    return np.concatenate([first, second if seed is None else np.random.default_rng(seed).permutation(second)], 2)


def shuffled_macaque(seed):
    rng = np.random.default_rng(seed)
    return np.stack([rng.permutation(neuron) for neuron in macaque().transpose(2, 0, 1)], axis=2)


def drifting(seed):
    walk, fast, noise = np.random.default_rng(seed).normal(size=(3, 3000, 40))
    return 0.05 * walk.cumsum(0) + 0.3 * lfilter([1], [1, -0.9], fast, axis=0) + 0.3 * noise


def shared_artefact(seed):
    rng = np.random.default_rng(seed)
    motion, own = (
        lfilter([1], [1, -kept], rng.normal(size=(6000, n)), axis=0) for kept, n in ((0.98, 1), (0.8, 30))
    )
    return motion / motion.std() * rng.uniform(0.5, 1.5, 30) + own / own.std() + rng.normal(0, 0.3, own.shape)


def gfp():
    series = []
    with h5py.File(next((RECORDINGS / "gfp_control").glob("*.nwb"))) as file:
        file.visititems(lambda name, item: series.append(item[()].ravel()) if name.endswith("/data") else None)
    return np.column_stack([trace for trace in series if len(trace) == 2244][:62])


def sparse_network(seed, n=100, n_steps=6000, **measurement):
    rng = np.random.default_rng(seed)
    weight = rng.normal(0, 2 / (0.2 * n) ** 0.5, (n, n)) * (rng.random((n, n)) < 0.2) * (1 - np.eye(n))
    return ChaoticDataModule(n, n_steps, weight=weight, input_noise=0.3, seed=seed, **measurement)


def table_scores(table, true_weight):
    """What 95% intervals cover; and at q < 0.05, the shares of false discoveries and of connections found."""
    true, found = np.asarray(true_weight)[table.target, table.source], table.q < 0.05
    covered = (abs(table.weight - true) < 1.96 * table.standard_error).mean()
    return covered, (found & (true == 0)).sum() / max(found.sum(), 1), found[true != 0].mean()
