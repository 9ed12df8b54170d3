import literal
import numpy as np
import pytest
import torch
from problems import FIGURE_3, iterate, new_layer, train

from cornn_lightning import CORNN, HAPE
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.optim import Mask, ZeroDiagonal


def simulate(**options):
    data = ChaoticDataModule(40, 600, **options)
    inputs = data.inputs[0].numpy() if data.n_inputs else None
    return data, *literal.regression(data.activity[0].numpy(), 0.1, inputs)


@pytest.mark.parametrize(
    ("generator", "rho", "threshold", "masked"),
    [({}, 100, 1.0, False), (FIGURE_3, 100, 0.5, False), ({"n_inputs": 2}, 10, 0.2, False), ({}, 100, 1.0, True)],
)
def test_iterates_equal_the_literal_ones(generator, rho, threshold, masked):
    _, x, d = simulate(input_noise=0.05, **generator)
    allowed = np.random.default_rng(0).random((40, 40)) < 0.7 if masked else None
    layer = new_layer(x, d)
    optimizer = HAPE(
        layer.parameters(),
        l2=1e-5,
        algorithm="paper",
        rho=rho,
        outlier_threshold=threshold,
        constraints=Mask(allowed.T) if masked else ZeroDiagonal(),
    )
    loader = list(zip(torch.from_numpy(x).split(250), torch.from_numpy(d).split(250), strict=True))
    optimizer.initialize(loader)
    for expected in literal.iterates(x, d, 1e-5, rho_in=rho, threshold=threshold, allowed=allowed):
        iterate(optimizer, loader)
        np.testing.assert_allclose(layer.weight.detach(), expected.T, rtol=0, atol=1e-8)


def test_the_module_runs_the_same_algorithm():
    data, x, d = simulate(input_noise=0.05, chunk_frames=128)
    model = CORNN(40, alpha=0.1, algorithm="paper", l2=1e-5, tol=0).double()
    train(model, data, 30)
    np.testing.assert_allclose(model.recurrent_weight, literal.algorithm_1(x, d), rtol=0, atol=1e-8)
