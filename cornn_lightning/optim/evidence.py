"""Setting the noise and l2 from the data, by MacKay's evidence updates."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.optim.hessian import SharedHessian, rounding_floor
from cornn_lightning.optim.layer import Layer
from cornn_lightning.optim.moments import Moments
from cornn_lightning.optim.noise import Noise, ResidualCensus

_LEAST_STARTING_NOISE = 0.03
_LEAST_FREEDOM = 0.05  # of the frames; with more weights than frames, the residuals say little of the noise


class Estimate(NamedTuple):
    noise: Noise
    l2: float
    mean_weight: float


def at_start(moments: Moments, weights: Tensor, hessian: SharedHessian) -> tuple[float, float]:
    """The noise on the currents at the least-squares start, with all that ``atanh`` amplifies, and its l2."""
    assert moments.cross is not None
    explained = float((weights * moments.cross).sum(1, dtype=torch.float64).mean())
    freedom = max(1 - hessian.constrained_directions() / moments.n_frames, _LEAST_FREEDOM)
    noise = max(moments.mean_square - explained, 0.0) / freedom
    # The fitted weights are too noisy to give their own variance, but the size of the currents does.
    prior = max(moments.mean_square, 1e-12) / max(float(moments.covariance.trace()), 1e-12)
    return max(noise**0.5, _LEAST_STARTING_NOISE), max(noise / (moments.n_frames * prior), hessian.ridge)


def estimate(
    census: ResidualCensus, layer: Layer, hessian: SharedHessian, n_frames: float, n_free: float
) -> Estimate | None:
    """The noise that the residuals show, and ``l2 = noise variance / (T * weight variance)``.

    ``n_free`` is how many of a neuron's weights the constraints leave free.
    """
    directions = max(min(hessian.constrained_directions(), n_free), 1e-3)
    found = census.estimate(inflation=max(1 - directions / n_frames, _LEAST_FREEDOM) ** -0.5)
    if found is None:
        return None
    noise, mean_weight = found
    weight = layer.weight.detach() if layer.gain is None else layer.weight.detach() * layer.gain.unsqueeze(-1)
    sizes = weight.square().sum(1)
    # The median is not thrown by a few neurons that are still far from their optimum.
    prior = float(sizes[sizes > 0].median().nan_to_num()) / directions
    l2 = noise.variance / (n_frames * max(prior, 1e-12))
    floor = 0.01 * rounding_floor(hessian.covariance, hessian.dtype)
    return Estimate(noise, min(max(l2, floor), 1e3), mean_weight)
