import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress
from sklearn.metrics import r2_score

from cornn_lightning import InputError
from cornn_lightning.data.chunk import shift
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.evaluation.metrics import PooledR2, weight_correlation, weight_slope


def numbered(lengths):
    """Trials whose one neuron holds 1000 times the trial plus the frame."""
    return [1000.0 * trial + np.arange(length)[:, None] for trial, length in enumerate(lengths)]


def pairs(chunks, horizon=1):
    found = []
    for chunk in chunks:
        rows, values = chunk.origins(horizon), chunk.activity[:, 0]
        found += zip(values[rows].tolist(), values[shift(rows, horizon)].tolist(), strict=True)
    return found


@given(
    lengths=st.lists(st.integers(1, 60), max_size=6),
    frames=st.integers(1, 80),
    horizon=st.integers(1, 5),
    lookback=st.integers(0, 9),
)
def test_chunks_hold_every_pair_once_and_none_across_trials(lengths, frames, horizon, lookback):
    trials = numbered([20, *lengths])
    expected = [(value, value + horizon) for trial in trials for value in trial[:-horizon, 0]]
    assert pairs(Trials.build(trials).chunks(lookback, horizon, frames), horizon) == expected


@pytest.mark.parametrize("lengths", [[900], [400, 500], [50] * 20, [800, 20, 20, 20, 20]])
def test_validation_is_contiguous_and_apart_from_training(lengths):
    data = RecordingDataModule(numbered(lengths))
    training, held_out = (pairs(loader) for loader in (data.train_dataloader(), data.val_dataloader()))
    assert not set(np.ravel(training)) & set(np.ravel(held_out))
    assert all(later == now + 1 for now, later in training + held_out)
    assert len(held_out) / sum(lengths) == pytest.approx(0.2, abs=0.03)
    assert len(data.held_out) <= 6  # about 4, whose length is a power of two


def parts(trials):
    """The held-out frames and a sample of the others, each as the values of the first neuron."""
    training, held_out = Trials.build(trials).split(0.2)
    samples = held_out, training.thinned(training.n_frames // 3)
    return [set(torch.cat([trial.read()[:, 0] for trial in part]).tolist()) for part in samples]


@pytest.mark.parametrize("lengths", [[900], [50_000], [1500, 700], [400] * 8, [30, 40, 50] * 30])
def test_the_same_frames_are_drawn_in_any_order_and_units_and_without_the_last(lengths):
    rng = np.random.default_rng(0)
    trials = [rng.normal(size=(length, 6)) for length in lengths]
    others = [np.c_[trial[:, 0], 5 + 0.1 * trial[:, :0:-1]] for trial in trials[::-1]]
    assert parts(others) == parts(trials)
    shorter = [*trials[:-1], trials[-1][: -sum(lengths) // 100]]
    for ours, theirs in zip(parts(shorter), parts(trials), strict=True):
        assert len(ours - theirs) < 0.07 * len(ours)


def test_the_chaotic_generator_has_the_papers_equation_and_noise():
    data = ChaoticDataModule(
        100, 500, n_inputs=2, input_noise=0, conversion_noise=0.1, conversion_noise_kind="poisson"
    )
    rates, weight = data.activity[0].numpy(), data.true_weight.numpy()
    drive = np.tanh(rates[:-1] @ weight.T + data.inputs[0].numpy() @ data.true_input_weight.numpy().T)
    noise = (rates[1:] - 0.9 * rates[:-1]) / 0.1 - drive
    np.testing.assert_allclose(noise, noise.round(), atol=1e-9)
    assert (noise.mean(), weight.std()) == pytest.approx((0.1, 0.3), rel=0.05)
    assert not weight.diagonal().any()


def test_the_seed_sets_the_data():
    first, same, other = (ChaoticDataModule(10, 50, seed=seed).activity for seed in (1, 1, 2))
    assert torch.equal(first, same) and not torch.equal(first, other)


@given(seed=st.integers(0, 1000))
def test_metrics_agree_with_scipy_and_scikit_learn(seed):
    true, noise = np.random.default_rng(seed).normal(size=(2, 30, 4)) * [1, 2, 3, 4]
    fitted, metric = 0.7 * true + noise, PooledR2(4)
    line = linregress(true.ravel(), fitted.ravel())
    assert (weight_correlation(fitted, true), weight_slope(fitted, true)) == pytest.approx(
        (line.rvalue, line.slope)
    )
    for rows in (np.s_[:11], np.s_[11:]):
        metric.update(torch.from_numpy(fitted[rows]), torch.from_numpy(true[rows]))
    assert metric.compute() == pytest.approx(r2_score(true, fitted, multioutput="variance_weighted"))


def test_trials_must_agree():
    with pytest.raises(InputError, match="Trial 1 has 4 neurons"):
        RecordingDataModule([np.zeros((9, 3)), np.zeros((9, 4))])
    with pytest.raises(InputError, match="9 rows like the activity or one fewer"):
        RecordingDataModule(np.zeros((9, 3)), np.zeros((5, 1)))
