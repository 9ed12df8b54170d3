"""Frames that are no longer held, to second order about the weights ``w0`` and the ``alpha0`` that they gave:

``m^T (curvature gram m / 2 + slope) + s (alpha_curvature s / 2 + alpha_slope)``

for each neuron, with ``s = alpha / alpha0 - 1`` and ``m = w - w0 + s (w + leak)``. A step is ``alpha (f(z) - x)``,
so the frames set alpha times the weights far better than either. The stimulation's gains have a quadratic of their
own.
"""

from dataclasses import dataclass

from torch import Tensor

from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import LIGHT, SPEED, Unknowns


@dataclass
class History(Term):
    """The attributes with a default are needed only if alpha or the noise levels are fitted.

    Attributes:
        alpha: Per frame.
        gains: Of the stimulation: the current for the user's unit of light.
        light_curvature: By those.
        leak: The weights whose current would do most nearly what the leak does.
    """

    weights: Tensor
    alpha: Tensor
    gains: Tensor
    gram: Tensor
    curvature: Tensor
    light_curvature: Tensor
    slope: Tensor
    leak: Tensor | float = 0.0
    alpha_curvature: Tensor | float = 0.0
    alpha_slope: Tensor | float = 0.0
    n_frames: int = 0

    @property
    def _alpha(self) -> Tensor:
        return 1 - (1 - self.alpha) ** self.table.bin

    def _stretch(self, at: Unknowns) -> Tensor:
        return (at.alpha / self._alpha - 1) * self.form.learns_alpha

    def curvature_at(self, at: Unknowns) -> Tensor:
        """The factor on the Gram matrix in the second derivative by the weights."""
        return self.curvature * (1 + self._stretch(at)).square()

    def speed_curvature(self, at: Unknowns) -> Tensor:
        """About the second derivative by each neuron's ``log(dt / tau)``."""
        along = at.weights + self.leak
        by_stretch = self.curvature * row_dot(along @ self.gram, along) + self.alpha_curvature
        return by_stretch * (at.alpha_slope / self._alpha).square()

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        stretch, along = self._stretch(at), at.weights + self.leak
        move = (at.weights - self.weights).addcmul_(stretch, along)
        bend, alpha_bend = self.curvature * (move @ self.gram), self.alpha_curvature * stretch
        by.weights += (1 + stretch) * (by_move := bend + self.slope)
        by_stretch = row_dot(by_move, along) + alpha_bend + self.alpha_slope
        by.constants[:, SPEED, None] += by_stretch * at.alpha_slope / self._alpha
        values = row_dot(bend / 2 + self.slope, move) + stretch * (alpha_bend / 2 + self.alpha_slope)
        if self.table.light is not None:
            change = at.constants[:, LIGHT, None] - self.gains * self.table.light_unit
            by.constants[:, LIGHT, None] += (slope := self.light_curvature / self.table.light_unit**2 * change)
            values += slope * change / 2
        return values.double().sum()
