"""What fitted frames say of the parameters, without any of those frames: the prior of an update."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts, readouts
from cornn_lightning.solvers.low_rank.neurons import Quadratic
from cornn_lightning.solvers.low_rank.transition import features_at, normal_states, sampled_states

_PROBES = 1024


class Summary(NamedTuple):
    """Each neuron's posteriors, and the sums of the network's regression.

    Attributes:
        squares: ``(neurons, 2, 2)``: as from ``neurons.set_noise``.
        products: As from ``transition.moments``, of the features that ``basis`` and this tuning give.
        directions: How many weights of each latent the data set, rather than the ridge.
    """

    tuning: Quadratic
    noise: Quadratic
    squares: Tensor
    basis: Tensor
    products: Tensor
    starts: Tensor
    ridge: float
    directions: float

    @property
    def n_steps(self) -> Tensor:
        constant = len(self.products) - 2 * len(self.starts) + 1
        return self.products[constant, constant]


def carried_over(summary: Summary, parts: Parts, frames: Frames, belief: Marginals) -> Tensor:
    """The products, for the features as the present tuning gives them: those are regressed on the earlier ones."""
    network, basis, count = parts.network, summary.basis, summary.basis.shape[1]
    states = torch.cat([sampled_states(parts, frames, belief, _PROBES), normal_states(parts)])
    earlier = summary.tuning.center[:, : network.rank + 1].to(basis)
    before = features_at(states, earlier[:, :-1], earlier[:, -1], basis)
    after = features_at(states, network.loadings, network.baseline, basis)
    mean, change = before.mean(0), after - before
    gram = (before - mean).T @ (before - mean)
    gram.diagonal().add_(1e-6 * gram.diagonal().mean() + 1e-30)
    slopes = torch.linalg.solve(gram, (before - mean).T @ change)
    turn = torch.eye(len(summary.products)).to(summary.products)
    width = count * readouts(network).shape[1]
    # A gated feature is one times an input, and so takes its offset from that input.
    for first, source in zip(range(0, width, count), [network.n_inputs, *range(network.n_inputs)], strict=False):
        own = slice(first, first + count)
        turn[own, own] += slopes
        turn[width + source, own] = change.mean(0) - mean @ slopes
    return turn.T @ summary.products @ turn
