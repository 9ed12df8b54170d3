"""Earlier frames and the ridge together, as a quadratic about the weights ``w0`` at which they balanced:

``(w - w0)^T (curvature gram + ridge) (w - w0) / 2``

:class:`Priors` has ``ridge w^2 / 2`` already, so this term only moves its centre to ``w0``. The stimulation's
gains have a quadratic of their own, about the centre of their prior.
"""

from dataclasses import dataclass

from torch import Tensor

from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import LIGHT, Unknowns


@dataclass
class History(Term):
    weights: Tensor
    gram: Tensor
    curvature: Tensor
    light_curvature: Tensor
    """By the current for the user's unit of light."""

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        move, pull = at.weights - self.weights, self.levels.ridge * self.weights[:, :-1]
        gradient = self.curvature * (move @ self.gram)
        by.weights += gradient
        by.weights[:, :-1] -= pull
        value = (gradient * move).sum().double() / 2 - (pull * move[:, :-1]).sum().double()
        if self.table.light is not None:
            change = (at.constants - self.levels.constant_centre)[:, LIGHT, None]
            by.constants[:, LIGHT, None] += (slope := self.light_curvature / self.table.light_unit**2 * change)
            value += (slope * change).sum() / 2
        return value
