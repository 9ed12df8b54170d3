import numpy as np
import pytest
import torch

import cornn_lightning as cornn

pytestmark = pytest.mark.usefixtures("short_descents")
GOOD = np.random.default_rng(0).uniform(-1, 1, (200, 4))


def spoiled(value):
    activity = GOOD.copy()
    activity[150, 2] = value
    return activity


@pytest.mark.parametrize(
    ("activity", "options", "message"),
    [
        (GOOD[:, 0], {}, r"got shape \(200,\)"),
        (GOOD.reshape(2, 10, 10, 4), {}, r"must be \(time, neurons\)"),
        ([], {}, "no trials"),
        (None, {}, "real numbers"),
        (GOOD.astype(str), {}, "real numbers"),
        (GOOD[:1], {}, "Too few frames"),
        (GOOD[:5], {}, "Too few frames"),
        (0 * GOOD, {}, "No neuron changes"),
        (spoiled(np.inf), {}, "inf at frame 150, neuron 2. Set it to NaN"),
        (spoiled(300), {"normalize": False, "screen": False}, "neuron 2 is 300 at frame 150.*normalize=True"),
        (np.where(GOOD > 0.9, np.nan, 50 * GOOD), {"normalize": False}, "normalize=True"),
        (GOOD, {"inputs": np.nan * GOOD}, "Channel 0 of inputs has no value at all"),
        (GOOD, {"inputs": GOOD[:100]}, "200 rows"),
        (GOOD, {"alpha": 1.2}, r"alpha must be in \(0, 1\]"),
        (GOOD, {"alpha": "fast"}, "alpha must be"),
        (GOOD, {"validation": 1}, "share of the data"),
        (GOOD, {"l2": -1}, "l2 must be"),
        (GOOD, {"loss": "mse"}, "loss must be one of 'auto'"),
        (GOOD, {"dynamics": "linear"}, "dynamics must be one of"),
        (GOOD, {"max_iter": 2.5}, "max_iter must be"),
        (GOOD, {"max_epochs": 5}, "max_iter"),
        (GOOD, {"dt": -1}, "dt must be"),
        (GOOD, {"dtype": torch.float16}, "dtype must be"),
        (GOOD, {"constraints": np.ones((3, 3))}, "mask must have"),
    ],
)
def test_the_error_names_the_cause(activity, options, message):
    with pytest.raises(cornn.InputError, match=message):
        cornn.fit(activity, **options)


def test_a_missing_file_is_named():
    with pytest.raises(FileNotFoundError, match=r"absent\.npy"):
        cornn.fit("absent.npy")


def test_a_misspelt_argument_is_named():
    with pytest.raises(TypeError, match="normalise"):
        cornn.fit(GOOD, normalise=False)


def test_too_many_neurons_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 8e9}))
    with pytest.raises(MemoryError, match=r"needs about .* GB.*transpose"):
        cornn.fit(np.broadcast_to(0.0, (100, 1_000_000)))


@pytest.mark.filterwarnings("ignore")
def test_the_data_are_not_touched():
    activity = spoiled(np.nan)
    for options in ({}, {"normalize": False}, {"loss": "weighted"}):
        cornn.fit(activity, max_iter=1, **options).partial_fit(activity).forecast(activity)
    np.testing.assert_array_equal(activity, spoiled(np.nan))
