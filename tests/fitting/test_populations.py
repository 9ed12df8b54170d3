"""The default call on recordings that follow a few shared variables."""

import numpy as np
import populations
import pytest
import torch
from populations import Population, r2
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d as blur
from sklearn.linear_model import Ridge

import cornn_lightning as cornn
from cornn_lightning.analysis import Silence

pytestmark = pytest.mark.filterwarnings("ignore")


def fit(*recording, **options):
    return cornn.fit(*recording, verbose=False, **options)


@pytest.fixture(scope="module")
def bump():
    """Sharply tuned cells, most of which are silent at any moment, with their model."""
    rng = np.random.default_rng(1)
    heading = rng.normal(0, 0.2, (2500, 1)).cumsum(0)
    counts = rng.poisson(3 * np.exp(4 * np.cos(heading - np.linspace(0, 2 * np.pi, 14, endpoint=False)) - 4))
    return (counts := counts.astype(np.float32)), fit(counts, dt=0.05)


@pytest.mark.usefixtures("unjudged")
def test_a_limit_cycle_gets_two_latents_and_runs_like_the_population():
    population = Population("cycle", 30, 3000, seed=11)
    model = fit(population.counts)
    smoothed = model.smooth(population.counts).numpy()
    assert model.rank == model.metrics["choices"]["rank"] == 2 and r2(smoothed, population.rates) > 0.94
    assert populations.spread(model, smoothed, population.rates) > 0.9
    runs = populations.noisy_runs(model, smoothed, n_frames=500)
    assert populations.distance(np.concatenate(runs), population.rates) < 0.08


def test_a_run_of_counts_goes_on_from_its_own_frames(bump):
    counts, model = bump
    stepped = plain = start = model.smooth(counts)[::250]
    for _ in range(30):
        stepped, plain = model.simulate(stepped, 1)[:, -1], model.to_torch()(plain).detach()
    whole = model.simulate(start, 30)
    assert model.rank is not None and whole.min() >= 0
    torch.testing.assert_close([stepped, plain], [whole[:, -1]] * 2, atol=2e-3, rtol=0)


def test_no_fixed_point_has_a_negative_rate(bump):
    counts, model = bump
    assert model.fixed_points(counts, n_starts=16).states.min() >= 0


def test_silenced_cells_have_no_spikes(bump):
    counts, model = bump
    assert (model.intervene(counts.mean(0), Silence(list(range(14))), 10)[-1] < 0.01 * counts.mean()).all()


def test_a_forecast_of_sparse_counts_stays_near_their_mean_far_ahead(bump):
    counts, model = bump
    assert float(model.forecast(counts[:500], 100).mean()) == pytest.approx(counts.mean(), rel=0.35)


@pytest.mark.usefixtures("unjudged")
def test_a_brief_response_at_one_time_in_each_trial_stays_in_the_rates():
    rng = np.random.default_rng(7)
    contrast, response = rng.choice([0, 0.5, 1], (150, 1, 1)), np.exp(-((np.arange(16)[:, None] - 6) ** 2) / 2)
    resting = rng.uniform(0.1, 0.3, 60) * rng.lognormal(0, 0.3, (150, 1, 60))
    counts = rng.poisson(resting + contrast * response * rng.uniform(0, 0.4, 60)).astype(np.float32)
    inputs, is_strong = contrast.repeat(16, 1), contrast.ravel() == 1
    model = fit(counts, inputs)
    ours, recorded = (each[is_strong].mean((0, 2)) for each in (model.smooth(counts, inputs).numpy(), counts))
    assert ours[6] - ours[:3].mean() > 0.5 * (recorded[6] - recorded[:3].mean())
    assert model.network.noise_profile[4:9].max() > 3 * model.network.noise_profile[10:16].max()


@pytest.mark.usefixtures("unjudged")
def test_a_ring_attractor_is_recovered_behind_counts():
    rng, angles = np.random.default_rng(3), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    weight, rates = np.cos(angles[:, None] - angles) / 8, [np.cos(angles)]
    for kick in rng.normal(0, 0.6, (4000, 32)):
        rates.append(rates[-1] + 0.3 * (np.tanh(weight @ rates[-1] + kick) - rates[-1]))
    counts = rng.poisson(1 + np.array(rates)).astype(np.float32)
    model = fit(counts)
    start = model.smooth(counts)[::200].numpy()
    end = model.simulate((start + 1) / 2, 40)[:, -1].numpy()
    assert np.median(abs(end @ np.exp(1j * angles)) / abs(start @ np.exp(1j * angles))) > 0.85
    assert np.corrcoef(model.effective_weight.detach().ravel(), weight.ravel())[0, 1] > 0.7


@pytest.mark.usefixtures("unjudged")
def test_missing_units_are_filled_in_better_than_by_a_regression_on_the_smoothed_others():
    rng = np.random.default_rng(5)
    latents = 2 * blur(rng.normal(size=(120, 20, 3)), 1.5, axis=1) + rng.normal(0, 0.5, (120, 1, 3))
    rates = np.exp(latents @ rng.normal(0, 0.35, (3, 40))) / 4
    counts = rng.poisson(rates).astype(np.float32)
    ours = fit(counts[:80]).smooth(np.where(np.arange(40) < 10, np.nan, counts[80:]))[..., :10]
    others, true = blur(counts[..., 10:], 1, axis=1).reshape(-1, 30), rates[80:, :, :10].reshape(-1, 10)
    ridge = Ridge(40).fit(others[:1600], counts[:80, :, :10].reshape(-1, 10)).predict(others[1600:])
    assert r2(ours.reshape(-1, 10), true) > r2(ridge, true)


@pytest.mark.usefixtures("unjudged")
def test_head_direction_cells_keep_their_tuning(recordings):
    bins = loadmat(recordings / "head_direction" / "DataHDCells_RunSleep.mat")["Qrun"]
    counts = bins[:120_000].reshape(-1, 10, 19).sum(1).astype(np.float32)
    parts, blurred = fit(counts, max_iter=6).decompose(counts), blur(counts, 2, axis=0)
    assert min(np.corrcoef(ours, own)[0, 1] for ours, own in zip(parts.signal.T, blurred.T, strict=True)) > 0.6


def test_the_noise_of_smooth_traces_leaves_the_signal_to_the_latents():
    rng, time = np.random.default_rng(0), np.arange(60)[:, None]
    angles = 0.12 * time + rng.uniform(0, 7, (8, 1, 1))
    signal = np.cos(angles + rng.uniform(0, 7, 24))
    traces = signal + blur(rng.normal(0, 0.8, signal.shape), 4, axis=1)
    model = fit(traces, rank=2, validation=0)
    assert r2(model.smooth(traces).reshape(-1, 24), signal.reshape(-1, 24)) > 0.9
    assert r2(model.forecast(traces, 10)[:, 5:-10].reshape(-1, 24), traces[:, 15:].reshape(-1, 24)) > 0.6


@pytest.mark.usefixtures("unjudged")
def test_planes_that_are_imaged_in_turn_are_not_taken_for_rates_without_noise():
    rng = np.random.default_rng(0)
    signal = np.sin(rng.normal(0.2, 0.1, (600, 1)).cumsum(0) + rng.uniform(0, 7, 12))
    traces = signal + rng.normal(0, 0.5, signal.shape)
    traces[::2, :6] = traces[1::2, 6:] = np.nan
    assert r2(fit(traces).forecast(traces, 2)[:-2], signal[2:]) > 0.75
