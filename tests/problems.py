"""Small problems that several test modules share."""

import torch

from cornn_lightning import HAPE
from cornn_lightning.evaluation.metrics import weight_correlation
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer
from cornn_lightning.optim.descent import Descent

PAPER = {"alpha": 0.1, "normalize": False, "dynamics": "rate", "loss": "weighted", "l2": 1e-5, "validation": 0}
FIGURE_3 = {"conversion_noise": 1e-3, "conversion_noise_kind": "poisson"}


def regression(n_frames=200, n_in=6, n_out=4, *, noise=0.1, seed=0, weight=None):
    """Float64 regressors, and targets ``tanh(x W^T + noise)``, with the weights."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    x = draw(n_frames, n_in) @ (0.5 * torch.eye(n_in) + 0.1 * draw(n_in, n_in))
    weight = draw(n_out, n_in) / n_in**0.5 if weight is None else weight
    return x, torch.tanh(x @ weight.T + noise * draw(n_frames, n_out)), weight


def new_layer(x, target, bias=False, dtype=torch.float64):
    return torch.nn.Linear(x.shape[1], target.shape[1], bias=bias, dtype=dtype)


def iterate(optimizer, loader, times=1):
    for _ in range(times):
        optimizer.zero_grad()
        for batch in loader:
            optimizer.accumulate(*batch)
        optimizer.step()


def solve(x, target, *, bias=False, dtype=torch.float64, most=500, least_squares=True, **options):
    """Run HAPE until it converges, which it must; return the layer and the optimizer."""
    torch.manual_seed(0)
    layer, loader = new_layer(x, target, bias, dtype), list(zip(x.split(64), target.split(64), strict=True))
    optimizer = HAPE(layer.parameters(), **options)
    optimizer.initialize(loader, least_squares=least_squares)
    while not optimizer.converged:
        assert optimizer.status.iterations < most, optimizer.status
        iterate(optimizer, loader)
    return layer, optimizer


def train(model, data, epochs, callbacks=(), ckpt_path=None, **options):
    trainer = quiet_trainer(epochs, callbacks, **options)
    with quiet_lightning():
        trainer.fit(model, data, ckpt_path=ckpt_path)
    return trainer


def shorten_descents(patch):
    run = Descent.run

    def briefly(descent, objective, point, precondition, iterations, *rest):
        return run(descent, objective, point, precondition, min(iterations, 2), *rest)

    patch.setattr(Descent, "run", briefly)


def correlation(model, data):
    return float(weight_correlation(model.recurrent_weight, data.true_weight))
