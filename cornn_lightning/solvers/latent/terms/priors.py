"""``-log p(weights, constants) = (ridge W^2 + constant_precision (constants - their centre)^2) / 2``, and more.

Integrating the rates out adds a log-determinant, which stands here to second order in the weights, alpha, the
decay and the loadings. Integrating the weights out adds ``sensitivity_ridge sensitivity^2 / 2``; without it,
alpha and the gain would rise so as to dodge the ridge.
"""

import torch
from torch import Tensor

from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import DECAY, GAIN, SPEED, Unknowns


class Priors(Term):
    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        levels, alpha, n, deviation = self.levels, at.alpha, len(at.weights), self.levels.deviation(at.constants)
        shrinkage, volume = levels.ridge * at.weights[:, :-1], levels.sensitivity_ridge * at.sensitivity.square()
        by.weights[:, :-1] += shrinkage
        bend = at.weights[:, :n] * levels.weight_ridge * levels.uncertainty
        by.weights[:, :n].add_(bend).add_(levels.weight_slope)
        by.constants.addcmul_(deviation, levels.constant_precision)
        by_alpha = volume / alpha + levels.alpha_slope + levels.alpha_ridge * alpha
        by.constants[:, SPEED, None] += at.alpha_slope * by_alpha
        by.constants[:, GAIN, None] += at.kind.gain_power * volume
        by.constants[:, DECAY, None] += (decay := levels.decay_slope * at.constants[:, DECAY, None].exp())
        squares = row_dot(shrinkage, at.weights[:, :-1]) + volume + levels.alpha_ridge * alpha.square()
        squares += deviation.square() @ levels.constant_precision[:, None]
        linear = levels.alpha_slope * alpha + decay
        linear += row_dot(bend.div_(2).add_(levels.weight_slope), at.weights[:, :n])
        by_loadings = (bend := at.loadings * levels.loading_ridge) + levels.loading_slope
        by.artefact_loadings += by_loadings[:, : len(at.artefacts)]
        by.hidden_loadings += by_loadings[:, len(at.artefacts) :]
        linear += row_dot(by_loadings - bend / 2, at.loadings)
        return (squares / 2 + linear).sum(dtype=torch.float64)
