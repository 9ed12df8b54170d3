"""The priors of each neuron's parameters, which the population sets."""

import torch
from torch import Tensor

from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts
from cornn_lightning.solvers.low_rank.neurons import FLOOR, LIGHT, LOG_SPAN, Quadratic

FIXED = 1e12
"""The precision that holds a parameter where it is."""
_RANGE_PRECISION = 4.0  # a neuron's range is within a factor of about e of what its recorded values suggest
_DEGREES_OF_FREEDOM = 4
_MEMORY_PRECISION = 4.0  # weights on its own past lie in about [-1, 1]


def light_reach(parts: Parts, frames: Frames) -> Tensor:
    """The strongest light that each neuron got."""
    reach = torch.zeros_like(parts.light_gain, dtype=torch.float64)
    for group in frames.groups:
        if group.light is not None:
            reach[group.neurons] = group.light.abs().amax(0).double()
    return reach * parts.sensor.active


def tuning_prior(parts: Parts, tuning: Tensor, variance: Tensor, reach: Tensor, fits_range: bool) -> Quadratic:
    """The Gaussian that explains the neurons' tunings best, given the ``variance`` of each about its estimate.

    A neuron's loadings have one variance in every direction of the white state. Some neurons are far more
    strongly tuned than others, so each has its own, as under Student's t.
    """
    rank, active = parts.network.rank, parts.sensor.active
    center, spread = tuning[active].mean(0), tuning[active].var(0, correction=0) + variance[active].mean(0)
    are_alike = tuning[active, :rank].allclose(center[:rank])  # one neuron, or copies of one, show no spread
    spread[:rank] = spread[:rank].mean() + center[:rank].square().sum() / rank * are_alike
    spread[rank] += 1 / active.sum()
    center[[LOG_SPAN, FLOOR]] = 0
    spread[[LOG_SPAN, FLOOR]] = 1 / (_RANGE_PRECISION if fits_range else FIXED)
    center[LIGHT], spread[LIGHT] = 1, 1
    if (is_lit := reach > 0).any():
        # One more neuron, which the strongest light takes through its range, keeps this wide for few targets.
        gains, widest = tuning[is_lit, LIGHT], reach.max() ** -2
        center[LIGHT] = gains.mean()
        spread[LIGHT] = ((gains - gains.mean()).square().sum() + variance[is_lit, LIGHT].sum() + widest) / len(
            gains
        )
    spread, sizes = spread.repeat(len(tuning), 1), ((tuning - center).square() + variance)[:, :rank].sum(1)
    for _ in range(5):
        typical = 1 / (1 / spread[active, 0]).mean()
        spread[:, :rank] = ((_DEGREES_OF_FREEDOM * typical + sizes) / (_DEGREES_OF_FREEDOM + rank)).unsqueeze(1)
    return Quadratic(center.expand(len(tuning), -1), torch.diag_embed(1 / spread))


def noise_prior(parts: Parts, fits_drift: bool) -> Quadratic:
    weight = parts.own_noise.weight.double()
    precision = torch.full_like(weight[0], _MEMORY_PRECISION)
    precision[-1] = _MEMORY_PRECISION if fits_drift else FIXED
    return Quadratic(torch.zeros_like(weight), torch.diag(precision).expand(len(weight), -1, -1))
