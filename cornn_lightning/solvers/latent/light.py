"""The gains of the stimulation. Their prior is Gaussian, with a mean and a spread that the neurons share."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.solvers.latent.unknowns import LIGHT, Levels, Unknowns

_FIRST_SPREAD = 1.5  # of the current that the usual light gives; tanh saturates at about 2


def with_gains(start: Unknowns, levels: Levels) -> Unknowns:
    """Give the constants and their prior a column for the gains. They start at 0, unless ``start`` has them."""
    constants = pad(start.constants, (0, LIGHT + 1 - start.constants.shape[1]))
    levels.constant_precision = pad(levels.constant_precision, (0, 1), value=_FIRST_SPREAD**-2)
    levels.constant_centre = pad(constants[:, LIGHT:], (LIGHT, 0))
    return replace(start, constants=constants)


def pool_gains(at: Unknowns, levels: Levels, curvature: Tensor) -> None:
    """MacKay's update of the prior, in which each gain counts as far as the data set it."""
    set_by_data, gains = (curvature / (curvature + levels.constant_precision[LIGHT]))[:, 0], at.constants[:, LIGHT]
    count = set_by_data.sum().clamp(min=1e-6)
    centre = set_by_data @ gains / count
    # One more neuron, at the first spread, keeps a few gains from being tied together.
    variance = ((gains - centre)[curvature[:, 0] > 0].square().sum() + _FIRST_SPREAD**2) / (count + 1)
    assert isinstance(levels.constant_centre, torch.Tensor)
    levels.constant_centre[:, LIGHT] = centre
    levels.constant_precision[LIGHT] = 1 / variance.clamp(max=4 * _FIRST_SPREAD**2)
