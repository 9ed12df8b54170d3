"""``-log p(weights, constants)``, with what integrating the rates and the weights out adds to it:

``(ridge W^2 + constant_precision constants^2 + sensitivity_ridge sensitivity^2) / 2 + slopes . (alpha,
indicator)``

The speeds are drawn toward their mean, and gains and offsets toward the start. Without the third part, alpha and
the gain would rise so as to dodge the ridge.
"""

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import GAIN, SPEED, Unknowns


class Priors(Term):
    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        levels, deviation = self.levels, at.constants.clone()
        deviation[:, SPEED] -= deviation[:, SPEED].mean()
        shrinkage, volume = levels.ridge * at.weights[:, :-1], levels.sensitivity_ridge * at.sensitivity.square()
        by.weights[:, :-1] += shrinkage
        by.constants.addcmul_(deviation, levels.constant_precision)
        by.constants[:, SPEED, None] += at.alpha_slope * (volume / at.alpha + levels.alpha_slope)
        by.constants[:, GAIN, None] += at.kind.gain_power * volume
        by.indicator += levels.indicator_slope
        squares = (
            row_dot(shrinkage, at.weights[:, :-1])
            + volume
            + deviation.square() @ levels.constant_precision[:, None]
        )
        value = (squares / 2 + levels.alpha_slope * at.alpha).sum(dtype=torch.float64)
        return value + (levels.indicator_slope * at.indicator.double()).sum()
