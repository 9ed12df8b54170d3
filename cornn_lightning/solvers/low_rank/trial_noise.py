"""When in a trial the state gets input that the network does not explain, as at a stimulus.

With noise of one size, a brief response would be rare among the steps, and the posterior would shrink it. So the
noise has a size for each moment that enough trials reach, whose logarithm has a Gaussian prior.
"""

import torch

from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.expansion import Step, step_errors
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.solvers.low_rank.transition import Design, Solution

_FEWEST_TRIALS = 16
_PRIOR_PRECISION = 4.0


def fit(network: LowRankNetwork, frames: Frames, belief: Marginals, design: Design, solution: Solution) -> float:
    """Newton's steps in ``noise_profile``; returns what its prior takes from the bound."""
    profile, rank = network.noise_profile, network.rank
    moments = frames.moments.clamp(max=len(profile) - 1)
    if (n_timed := int((moments.bincount()[1:] >= _FEWEST_TRIALS).cumprod(0).sum())) < 2:
        return 0.0
    moments = moments.clamp(max=n_timed + 1)  # the later ones share a size
    kept, weights = (1 - solution.alpha) * torch.eye(rank).to(profile), solution.weights
    mean = belief.mean[:, :rank] @ kept + design.regressors @ weights + solution.constant
    jacobian = (design.slopes @ weights[: design.slopes.shape[2]].to(design.slopes)).mT + kept
    errors = step_errors(belief, Step(mean, jacobian)).flatten(1) @ solution.noise.inverse().flatten()
    steps, squares = (
        profile.new_zeros(n_timed + 2).index_add_(0, moments, part)[1 : len(profile)]
        for part in (torch.ones_like(errors), errors)
    )
    sizes = profile[1 : len(steps) + 1].log()
    for _ in range(3):
        excess = squares / sizes.exp()
        gradient = (excess - rank * steps) / 2 - _PRIOR_PRECISION * (sizes - sizes.mean())
        sizes = sizes + gradient / (excess.maximum(rank * steps) / 2 + _PRIOR_PRECISION)
    sizes += ((steps / sizes.exp()).sum() / steps.sum()).log()  # so that the steps' weights have a mean of 1
    profile[1:] = sizes[-1].exp()
    profile[1 : len(steps) + 1] = sizes.exp()
    return _PRIOR_PRECISION * float((sizes - sizes.mean()).square().sum()) / 2
