import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import new_layer, regression, solve
from sklearn.linear_model import LogisticRegression

from cornn_lightning import HAPE
from cornn_lightning.optim import HuberLoss, WeightedLoss
from cornn_lightning.optim.settings import LOSSES


@pytest.mark.parametrize("loss", LOSSES)
@given(seed=st.integers(0, 1000), bias=st.booleans(), leaky=st.booleans(), missing=st.booleans())
def test_closed_form_gradient_equals_autograd(loss, seed, bias, leaky, missing):
    x, target, _ = regression(40, noise=0.5, seed=seed)
    target[::9] *= 1.5
    if missing:
        target[::7, 1] = torch.nan
    torch.manual_seed(seed)
    layer, offset = new_layer(x, target, bias), 0.3 * x[:, :4] if leaky else None
    optimizer = HAPE(layer.parameters(), loss=loss, gain=torch.linspace(0.1, 0.4, 4) if leaky else None)
    optimizer.accumulate(x, target, offset)
    closed_form = [parameter.grad.clone() for parameter in layer.parameters()]
    optimizer.zero_grad()
    optimizer.loss(x, target, offset).backward()
    torch.testing.assert_close(closed_form, [parameter.grad for parameter in layer.parameters()])


def test_the_weighted_loss_is_the_papers_equation():
    x, target, weight = regression(noise=0.5)
    currents = x @ weight.T
    entropy = torch.nn.functional.binary_cross_entropy(
        (1 + currents.tanh()) / 2, (1 + target) / 2, reduction="none"
    )
    torch.testing.assert_close(WeightedLoss(None)(currents, target), (entropy / (1 - target**2)).sum())


@given(target=st.floats(-1.2, 1.2), threshold=st.floats(0.05, 3))
def test_the_huber_loss_is_convex(target, threshold):
    currents = torch.linspace(-8, 8, 401, dtype=torch.float64).unsqueeze(1)
    loss = HuberLoss(threshold)
    values = loss.values(currents, loss.prepare(torch.full_like(currents, target), torch.float64))
    assert values.flatten().diff(n=2).min() > -1e-7


def test_the_logistic_optimum_is_scikit_learns():
    x, target, _ = regression(n_out=1, noise=0.5)
    layer, _ = solve(x, target, bias=True, loss="logistic", l2=0.01, tol=1e-9)
    # A soft label is a positive and a negative sample, weighted; and the logit is twice the current.
    shares = torch.cat([1 + target, 1 - target]).flatten() / 2
    reference = LogisticRegression(C=4 / (0.01 * len(x)), tol=1e-12, max_iter=1000)
    reference.fit(torch.cat([x, x]).numpy(), [1] * len(x) + [0] * len(x), sample_weight=shares.numpy())
    assert layer.weight.detach().numpy() == pytest.approx(reference.coef_ / 2, abs=1e-5)
    assert layer.bias.item() == pytest.approx(reference.intercept_[0] / 2, abs=1e-5)


@pytest.mark.parametrize(("input_noise", "conversion_noise"), [(0.1, 0.001), (0.02, 0.02), (0.3, 0.03)])
def test_the_adaptive_loss_finds_the_noise(input_noise, conversion_noise):
    torch.manual_seed(1)
    x, target, _ = regression(3000, 10, 10, noise=input_noise, weight=1.5 * torch.randn(10, 10).double())
    _, optimizer = solve(x, target + conversion_noise * torch.randn_like(target), loss="adaptive")
    assert optimizer.noise.input == pytest.approx(input_noise, rel=0.4)
    assert optimizer.noise.conversion == pytest.approx(conversion_noise, rel=0.4)


@pytest.mark.parametrize("loss", ["weighted", "huber", "adaptive"])
def test_outliers_hardly_move_the_robust_losses(loss):
    x, target, weight = regression(2000, noise=0.02)
    target[::50] += 1
    layer, _ = solve(x, target, loss=loss, outlier_threshold=0.3)
    assert (layer.weight - weight).abs().max() < 0.03
