"""The network, given the belief: a ridge regression of the state's change on the rates and the inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference.chain import Links, Marginals, later
from cornn_lightning.model.inference.expansion import step_weights
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts, activation, currents, gains, outer, readouts
from cornn_lightning.optim.blocks import block_values

_MOST_FEATURES = 96
_DRAWS, _QUIET_SHARE = 512, 0.01
_VALUES_PER_BLOCK = 2**19
# The evidence takes the model to be right. Where it is not, large weights that cancel would fit its errors, and
# other such weights a few more frames.
_LEAST_L2 = 3e-4


def sampled_states(parts: Parts, frames: Frames, belief: Marginals, count: int) -> Tensor:
    """The mean state in up to so many frames."""
    return belief.mean[frames.shuffled[:count], : parts.network.rank].to(parts.network.dtype)


def normal_states(parts: Parts) -> Tensor:
    """Draws with the mean and the covariance of the states, most of which lie off the recorded manifold."""
    draws = torch.randn(_DRAWS, parts.network.rank, generator=torch.Generator().manual_seed(0))
    return torch.cat([draws, -draws]).to(parts.network.loadings)


def features_at(states: Tensor, loadings: Tensor, baseline: Tensor, basis: Tensor) -> Tensor:
    return (torch.addmm(baseline, states, loadings.T).mul_(2).sigmoid_() @ basis).double()


def off_manifold(parts: Parts, basis: Tensor) -> Tensor:
    """For each recorded step, the products of some imagined ones off the manifold, where the weights do nothing.

    No frame says what happens there, and large weights that cancel on the manifold would throw a noisy run out.
    """
    network = parts.network
    features = features_at(normal_states(parts), network.loadings, network.baseline, basis)
    sets = [_QUIET_SHARE * features.T.cov()] * readouts(network).shape[1]
    return torch.block_diag(*sets, features.new_zeros(network.n_inputs, network.n_inputs))


def feature_basis(parts: Parts, frames: Frames, belief: Marginals) -> Tensor:
    """``(neurons, features)``, orthonormal. The rates of many neurons have few components that matter."""
    network, active = parts.network, parts.sensor.active
    if active.sum() <= _MOST_FEATURES:
        return (active.nonzero() == torch.arange(len(active), device=active.device)).T.to(network.dtype)
    states = sampled_states(parts, frames, belief, 8 * _MOST_FEATURES)
    rates = torch.addmm(network.baseline, states, network.loadings.T).tanh_()
    rates -= rates.mean(0)
    basis = rates[torch.arange(_MOST_FEATURES) % len(rates)].T
    for _ in range(2):
        basis = torch.linalg.qr(rates.T @ (rates @ basis)).Q
    return basis * active.unsqueeze(1)


class Design(NamedTuple):
    """The features ``s @ basis``, linearised around each frame's belief. With gating, also times each input.

    Attributes:
        regressors: ``(frames, features + inputs)``: their means, and the inputs.
        slopes: ``(frames, rank, features)``: their derivatives by the state.
    """

    regressors: Tensor
    slopes: Tensor


def _frames_per_block(design: Design) -> int:
    return max(block_values(design.slopes, _VALUES_PER_BLOCK) // design.slopes[0].numel(), 1)


def design(parts: Parts, frames: Frames, belief: Marginals, basis: Tensor) -> Design:
    rank, count = parts.network.rank, basis.shape[1]
    features, slopes = basis.new_zeros(frames.length, count), basis.new_zeros(frames.length, rank * count)
    for group in frames.groups:
        own = activation(*currents(parts, frames, group, belief))
        features.addmm_(own.mean, basis[group.neurons])
        slopes.addmm_(own.slope, outer(parts.network.loadings[group.neurons], basis[group.neurons]))
    slopes = slopes.unflatten(1, (rank, count))
    if parts.network.gates is not None:
        shares = gains(parts.network, frames.inputs)
        features, slopes = outer(shares, features), (shares[:, None, :, None] * slopes.unsqueeze(2)).flatten(2)
    return Design(torch.cat([features, frames.inputs], dim=1).double(), slopes)


def moments(parts: Parts, frames: Frames, belief: Marginals, design: Design) -> tuple[Tensor, Tensor]:
    """The expected products of ``[regressors, 1, z, z' - z]`` over the steps, and of ``[1, z]`` at the starts."""
    assert belief.lagged is not None
    (_, rank, count), steps = design.slopes.shape, later(weights := step_weights(parts, frames))
    mean, covariance, ones = belief.mean[:, :rank], belief.covariance[:, :rank, :rank], torch.ones_like(steps)
    table = torch.cat([design.regressors, ones, mean, later(mean) - mean], dim=1).mul_(steps.sqrt())
    products = table.T @ table

    now = covariance * steps.unsqueeze(2)
    onward = (later(belief.lagged[:, :rank, :rank]).mT - covariance).mul_(steps.unsqueeze(2))  # Cov(z, z' - z)
    both, size = torch.cat([now, onward], dim=2).to(design.slopes), _frames_per_block(design)
    for slope, spread in zip(design.slopes.split(size), both.split(size), strict=True):
        products[:count, :count] += slope.flatten(0, 1).T @ (spread[:, :, :rank] @ slope).flatten(0, 1)
        products[:count, -2 * rank :] += slope.flatten(0, 1).T @ spread.flatten(0, 1)
    state, change, is_first = slice(-2 * rank, -rank), slice(-rank, None), frames.follows[:, 0] == 0
    now, onward, at_starts = now.sum(0), onward.sum(0), covariance[is_first].sum(0)
    products[state, state] += now
    products[state, change] += onward
    products[change, change] += (covariance * weights.unsqueeze(2)).sum(0) - now - onward - onward.T

    first = torch.cat([ones, mean], dim=1)[is_first]
    return products.triu() + products.triu(1).T, first.T @ first + torch.block_diag(ones[:1] * 0, at_starts)


class Solution(NamedTuple):
    """``z' - z = -alpha z + weights^T regressors + constant + noise``.

    Attributes:
        ridge: The prior precision of a weight.
        directions: How many weights of each latent the data set, rather than the ridge.
        penalty: What the prior takes from the bound.
        root: With ``x`` a frame's regressors less their ``center``, the weights' errors cost ``|x root|^2 / 2``.
    """

    alpha: float
    weights: Tensor
    constant: Tensor
    noise: Tensor
    ridge: float
    directions: float
    penalty: float
    root: Tensor
    center: Tensor


def solve(
    products: Tensor,
    imagined: Tensor,
    design: Design,
    noise: Tensor,
    ridge: float,
    alpha: float | None,
    slowest: float,
    l2: float | None,
) -> Solution:
    """From the present noise and ridge. Unless they are given, the evidence sets the ridge and alpha.

    A leak can be undone by feedback, ``gain * decoder``, where the decoder is the smallest that reads the state
    from the rates. The two then differ only where the units saturate, and there they hold the state in. So the
    priors act on the rest of the weights, which on average neither adds to the leak nor takes from it.
    """
    rank, width = len(noise), design.regressors.shape[1]
    total, count, identity = products[width], products[width, width], torch.eye(rank).to(noise)
    centred = products - total.outer(total) / count
    sizes, axes = torch.linalg.eigh(centred[:width, :width] + count * imagined)
    levels, turn = torch.linalg.eigh(noise)
    slope = torch.nn.functional.pad(design.slopes.mean(0).double(), (0, width - design.slopes.shape[2])).T
    sizes, decoder = sizes.clamp(min=0).unsqueeze(1), torch.linalg.pinv(slope, rtol=1e-3).T

    # The rest of the weights is regressed on a mixture of the change, the state, and minus the decoded state.
    targets = products.new_zeros(3, len(products), rank)
    targets[0, -rank:], targets[1, -2 * rank : -rank], targets[2, :width] = turn, turn, -decoder @ turn
    with_all, of_slope = centred @ targets, axes.T @ slope @ turn
    of_targets, squares = axes.T @ with_all[:, :width], torch.einsum("ajk,bjk->ab", targets / levels, with_all)
    per_l2 = float(count / levels.mean())
    for _ in range(5):
        ridge = max(ridge, _LEAST_L2 * per_l2) if l2 is None else max(l2, 1e-12) * per_l2
        inverse = 1 / (sizes + ridge * levels)
        unexplained = squares - torch.einsum("ajk,bjk->ab", of_targets * inverse / levels, of_targets)
        mixture = _mixture((of_targets * of_slope * inverse).sum((1, 2)), unexplained, alpha, slowest)
        rest, known = torch.tensordot(mixture, of_targets, 1) * inverse, sizes * inverse
        if l2 is None:
            ridge = max(float((known.sum() + 1) / (rest.square().sum() + 1e-6)), _LEAST_L2 * per_l2)
    rest, leak = axes @ rest @ turn.T, float(mixture[1])
    weights, off = rest + mixture[2] * decoder, count * rest.T @ imagined @ rest
    error = torch.cat([-weights, weights.new_zeros(1, rank), leak * identity, identity])
    fitted = (error.T @ centred @ error + off + turn * (levels * known.sum(0)) @ turn.T) / count
    noise = (fitted + fitted.T) / 2 + 1e-7 * identity
    penalty = ridge * rest.square().sum() + (sizes / (ridge * levels)).log1p().sum()
    penalty = float(penalty + torch.linalg.solve(noise, off).trace()) / 2
    root, directions = axes * inverse.sum(1).sqrt(), float(known.sum()) / rank
    return Solution(
        leak, weights, total @ error / count, noise, ridge, directions, penalty, root, total[:width] / count
    )


def _mixture(feedback: Tensor, unexplained: Tensor, alpha: float | None, slowest: float) -> Tensor:
    """``[1, alpha, gain]``, with no ``feedback @ mixture``, and the least ``mixture @ unexplained @ mixture``."""
    least = float((-feedback[0] / feedback[1]).nan_to_num(slowest))
    ratio = float((-feedback[1] / feedback[2]).nan_to_num(0, 0, 0))  # of the gain to the leak that it undoes
    start, way = feedback.new_tensor([1, least, 0]), feedback.new_tensor([0, 1, ratio])
    if alpha is None:
        further = -(unexplained @ start).dot(way) / (unexplained @ way).dot(way)
        alpha = float((least + further.nan_to_num(0).clamp(min=0)).clamp(slowest, 1))
    return feedback.new_tensor([1, alpha, ratio * max(alpha - least, 0)])


def energy(products: Tensor, solution: Solution) -> float:
    """The negative log density of the steps that these products sum up."""
    identity, width = torch.eye(len(solution.noise)).to(products), len(solution.weights)
    error = torch.cat([-solution.weights, -solution.constant.unsqueeze(0), solution.alpha * identity, identity])
    squares = torch.linalg.solve(solution.noise, error.T @ products @ error).trace()
    return float(squares + products[width, width] * solution.noise.logdet()) / 2


def add_weight_cost(links: Links, parts: Parts, frames: Frames, design: Design, solution: Solution) -> None:
    """Without it the states would move to where the regression can fit them, and the noise would vanish."""
    (_, rank, count), steps = design.slopes.shape, later(step_weights(parts, frames)).sqrt().to(design.slopes)
    root, size = solution.root.to(design.slopes), _frames_per_block(design)
    centred = (design.regressors - solution.center).to(root) @ root * steps
    for rows in (slice(start, start + size) for start in range(0, frames.length, size)):
        turned = (design.slopes[rows] @ root[:count]).mul_(steps[rows].unsqueeze(2))
        links.now[rows, :rank, :rank] += turned @ turned.mT
        links.pull[rows, :rank] -= (centred[rows].unsqueeze(1) @ turned.mT).mT


def assign(parts: Parts, basis: Tensor, solution: Solution, starts: Tensor) -> None:
    network, alpha = parts.network, solution.alpha
    of_features, of_inputs = solution.weights.tensor_split([len(solution.weights) - network.n_inputs])
    sets = basis @ (of_features / (2 * alpha)).unflatten(0, (-1, basis.shape[1])).to(basis)
    network.alpha.fill_(alpha)
    network.readout.copy_(sets[0])
    network.input_factor.copy_(of_inputs.T / alpha)
    if network.gates is not None:
        network.gates.copy_(sets[1:].transpose(0, 1))
        network.input_factor.add_(network.gates.sum(0).T)
    network.latent_bias.copy_(solution.constant / alpha + network.readout.double().sum(0))
    network.process_noise.copy_(solution.noise)
    # Trials begin as any frame would, until more of them than there are latents show otherwise.
    starts = starts + (network.rank + 1) * torch.eye(len(starts)).to(starts)
    mean = starts[0, 1:] / starts[0, 0]
    network.initial_mean.copy_(mean)
    network.initial_covariance.copy_(starts[1:, 1:] / starts[0, 0] - mean.outer(mean))
