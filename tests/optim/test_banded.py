import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from cornn_lightning.optim.banded import Pentadiagonal


@given(st.integers(2, 70), st.integers(0, 9), st.integers(0, 99))
def test_it_solves_as_a_dense_solver_does_however_stiff(size, decades, seed):
    rng = np.random.default_rng(seed)
    bends = np.diff(np.eye(size), 2, axis=0) * rng.uniform(0.5, 2, (3, size - 2, 1))
    matrices = 10.0**decades * bends.transpose(0, 2, 1) @ bends + np.eye(size) * rng.uniform(0.1, 2, (3, size, 1))
    right = rng.normal(size=(3, size))
    bands = [np.pad(matrices.diagonal(lag, 1, 2), ((0, 0), (0, lag))) for lag in range(3)]
    found = Pentadiagonal(torch.from_numpy(np.stack(bands))).solve(torch.from_numpy(right))
    np.testing.assert_allclose(found, np.linalg.solve(matrices, right[..., None])[..., 0], atol=1e-5)
