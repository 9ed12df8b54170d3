"""Recordings without coupling, and networks with sparse coupling. The benchmarks use them too."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from cornn_lightning.datamodules import ChaoticDataModule

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
MACAQUE_REGIONS = ["V1"] * 110 + ["V2"] * 31


def _worm(seed, n):
    """With ``n``, that many traces, drawn from both worms."""
    worms = [
        np.load(RECORDINGS / "worm" / f"raw_full_data_worm_{number}.npz")["arr_0"][:3134] for number in (1, 2)
    ]
    return worms[seed % 2] if n is None else np.hstack(worms)[:, :n], np.random.default_rng(seed)


def rotated_worm(seed, n=None):
    worm, rng = _worm(seed, n)
    return np.column_stack([np.roll(trace, rng.integers(len(trace))) for trace in worm.T])


def phase_randomised_worm(seed, n=None):
    worm, rng = _worm(seed, n)
    spectrum = np.fft.rfft(worm - worm.mean(0), axis=0)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * rng.random(spectrum.shape)), len(worm), axis=0)


def macaque(seed=None):
    """(trials, time, neurons); with a seed, V2's trials are shuffled against V1's."""
    data = loadmat(RECORDINGS / "macaque_v1_v2" / "sample_data.mat")
    first, second = np.hstack([data["X"], data["Y_V1"]]).reshape(400, 10, -1), data["Y_V2"].reshape(400, 10, -1)
    return np.concatenate([first, second if seed is None else np.random.default_rng(seed).permutation(second)], 2)


def shuffled_macaque(seed, n=141):
    rng, neurons = np.random.default_rng(seed), macaque().transpose(2, 0, 1)
    return np.stack([rng.permutation(neurons[index % len(neurons)]) for index in range(n)], axis=2)


def _slow(rng, kept, shape):
    values = lfilter([1], [1, -kept], rng.normal(size=shape), axis=0)
    return values / values.std()


def drifting(seed, n=40):
    walk, fast, noise = np.random.default_rng(seed).normal(size=(3, 3000, n))
    return 0.05 * walk.cumsum(0) + 0.3 * lfilter([1], [1, -0.9], fast, axis=0) + 0.3 * noise


def drift_in_trials(seed, n=40):
    return drifting(seed, n).reshape(150, 20, n)


def task_response(seed, n=40, n_trials=20):
    """Each neuron has a response of its own, which repeats in every trial."""
    rng, length = np.random.default_rng(seed), 4000 // n_trials
    response = gaussian_filter1d(rng.normal(size=(length, n)), 8, axis=0)
    return response / response.std() + rng.normal(size=(n_trials, length, n))


def common_input(seed, n=40, **options):
    """Three slow signals inside the tanh of neurons without connections."""
    data = ChaoticDataModule(
        n,
        3000,
        g=0,
        input_noise=0.1,
        hidden_inputs=3,
        measurement="gaussian",
        random_units=True,
        seed=seed,
        **options,
    )
    return data.activity[0].numpy()


def common_input_at_unequal_speeds(seed, n=40):
    return common_input(seed, n, alpha=np.random.default_rng(seed).uniform(0.05, 0.2, n))


def latent_oscillations(seed, n=40, link=lambda drive: drive):
    """Two noisy rotations, so that some neurons do lead others."""
    rng = np.random.default_rng(seed)
    kicks = rng.normal(size=(2, 3000)) + 1j * rng.normal(size=(2, 3000))
    turns = [
        lfilter([1], [1, -0.98 * np.exp(1j * speed)], kick)
        for speed, kick in zip((0.06, 0.15), kicks, strict=True)
    ]
    latents = np.column_stack([*np.real(turns), *np.imag(turns)])
    return link(latents / latents.std() @ rng.normal(0, 0.5, (4, n))) + rng.normal(0, 0.3, (3000, n))


def rectified_oscillations(seed, n=40):
    return latent_oscillations(seed, n, lambda drive: np.logaddexp(0, 2 * drive) / 2)


def independent_latents(seed, n=40, n_latents=3, n_steps=3000, counts=False):
    """A mixture of signals, each with its own time constant, as traces with noise or as counts."""
    rng = np.random.default_rng(seed)
    latents = np.hstack([_slow(rng, kept, (n_steps, 1)) for kept in np.linspace(0.85, 0.98, n_latents)])
    drive = latents @ rng.normal(0, n_latents**-0.5, (n_latents, n))
    return rng.poisson(2 * np.exp(0.7 * drive)) if counts else drive + rng.normal(0, 0.5, drive.shape)


def shared_artefact(seed, n=30):
    rng = np.random.default_rng(seed)
    motion, own = _slow(rng, 0.98, (6000, 1)), _slow(rng, 0.8, (6000, n))
    return motion * rng.uniform(0.5, 1.5, n) + own + rng.normal(0, 0.3, own.shape)


def duplicated_cells(seed, n=40):
    """A quarter of the traces are other cells again, with noise of their own."""
    rng = np.random.default_rng(seed)
    cells = lfilter([1], [1, -0.9], rng.poisson(0.05, (3000, n - n // 4)), axis=0)
    return np.hstack([cells, cells[:, : n // 4]]) + rng.normal(0, 0.2, (3000, n))


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        rotated_worm,
        phase_randomised_worm,
        shuffled_macaque,
        drifting,
        drift_in_trials,
        common_input,
        common_input_at_unequal_speeds,
        independent_latents,
        latent_oscillations,
        rectified_oscillations,
        shared_artefact,
        duplicated_cells,
    )
} | {f"task response in {count} trials": partial(task_response, n_trials=count) for count in (5, 9, 20)}
"""Each takes a seed and a number of neurons."""
BEDS = {
    "clean": {},
    "artefact": {"artefacts": 2},
    "common input": {"hidden_inputs": 3},
    "drift": {"drift": 0.3},
    "quiet": {"g": 0.9, "input_noise": 1.0, "measurement_noise": 0.02},
}


def network(seed, n=200, n_steps=6000, **options):
    """A coupled network behind measurement noise, in units of its own."""
    usual = {"input_noise": 0.1, "measurement": "gaussian", "random_units": True}
    return ChaoticDataModule(n, n_steps, seed=seed, **usual | options)


def two_regions(seed, noise=0.0, n=60, n_steps=3000):
    """The first half drives the second, and no weight leads back."""
    weight = np.random.default_rng(seed).normal(0, 2 / (n / 2) ** 0.5, (n, n)) * (1 - np.eye(n))
    weight[: n // 2, n // 2 :] = 0
    measurement = {"measurement": "gaussian" if noise else "exact", "measurement_noise": noise}
    data = ChaoticDataModule(n, n_steps, weight=weight, input_noise=0.3, seed=seed, **measurement)
    return data.activity, ["A"] * (n // 2) + ["B"] * (n // 2)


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
