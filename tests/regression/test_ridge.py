import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from cornn_lightning.regression.ridge import kernel_errors, removed_share

RIDGES = torch.tensor([0.1, 10.0, 1000.0], dtype=torch.float64)


def halves(width):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, width))
    y = x @ rng.normal(size=(width, 3)) / width**0.5 + rng.normal(size=(60, 3))
    y = y.reshape(2, 30, 3)
    return x.reshape(2, 30, width), y / np.linalg.norm(y, axis=(1, 2), keepdims=True)  # so both weigh the same


def test_the_kernel_gives_the_errors_of_explicit_fits():
    x, y = halves(100)
    expected = [
        sum(
            np.square(
                y[1 - seen] - Ridge(ridge, fit_intercept=False).fit(x[seen], y[seen]).predict(x[1 - seen])
            ).sum()
            for seen in (0, 1)
        )
        for ridge in RIDGES.tolist()
    ]
    frames, targets = (torch.from_numpy(part).flatten(0, 1) for part in (x, y))
    np.testing.assert_allclose(kernel_errors(frames @ frames.T, targets, RIDGES) + 2, expected)


def test_the_gram_matrices_give_the_share_of_explicit_fits():
    x, y = halves(8)
    changes = np.zeros(len(RIDGES))
    for index, ridge in enumerate(RIDGES.tolist()):
        for seen in (0, 1):
            error = y[1 - seen] - Ridge(ridge).fit(x[seen], y[seen]).predict(x[1 - seen])
            changes[index] += np.square(error).sum() - np.square(y[1 - seen] - y[seen].mean(0)).sum()
    x, y = torch.nn.functional.pad(torch.from_numpy(x), (0, 1), value=1), torch.from_numpy(y)
    share, best = removed_share(x.mT @ x, x.mT @ y, y.square().sum((1, 2)), 8, RIDGES)
    assert best == changes.argmin() == 1 and share == pytest.approx(-changes.min() / 2, rel=1e-4)
