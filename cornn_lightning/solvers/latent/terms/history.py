"""Earlier frames, as a quadratic in each neuron's weights: ``curvature (w - w0)^T gram (w - w0) / 2``."""

from dataclasses import dataclass

from torch import Tensor

from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Unknowns


@dataclass
class History(Term):
    weights: Tensor
    gram: Tensor
    curvature: Tensor

    def value(self, at: Unknowns) -> Tensor:
        move = at.weights - self.weights
        return (self.curvature * (move @ self.gram) * move).sum() / 2
