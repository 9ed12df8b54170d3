"""A loss that weights each sample by the noise that it is estimated to carry."""

import math

import torch
from torch import Tensor

from cornn_lightning.optim.losses import WORKING_PRECISION, Loss, Terms, has_missing, tanh_, target_currents
from cornn_lightning.optim.noise import Noise, ResidualCensus

_OUTLIER_WIDTH = 32.0  # in variances: a sample 4 standard deviations out keeps 44% of its weight


class AdaptiveLoss(Loss):
    """Robust likelihood of ``d = tanh(z + input noise) + conversion noise``.

    ``tanh`` is linearised at an estimate of the noisy current, between ``z`` and ``atanh(d)``. With slope
    ``s`` there, a sample has variance ``s^2 input^2 + conversion^2``. So with input noise alone this is least
    squares on the currents, and with conversion noise alone it is least squares on the rates. A saturated
    target counts only while ``z`` is on its near side, and outliers lose their weight smoothly. No weight
    exceeds 1, so the shared Hessian bounds the curvature.

    :class:`HAPE` re-estimates :attr:`noise` from the residuals.

    Attributes:
        least_outlier_scale: Outliers are judged as if the noise were at least this large.
    """

    default_tol = 3e-3

    def __init__(self) -> None:
        self.noise = Noise(input=1.0, conversion=1e-3)
        self.least_outlier_scale = 0.0

    def prepare(self, target: Tensor, dtype: torch.dtype) -> Terms:
        currents = target_currents(target, dtype)
        if has_missing(target):
            return target.nan_to_num().to(dtype), currents.nan_to_num_(), (~target.isnan()).to(dtype)
        return target.to(dtype), currents

    def residual_(self, currents: Tensor, terms: Terms) -> Tensor:
        error, slope, variance = self._linearize(currents, terms)
        error = error.div_(variance)
        robust_weight = self._robust_weight_(variance.mul_(error).mul_(error))
        return error.mul_(slope).mul_(robust_weight)

    def values(self, currents: Tensor, terms: Terms) -> Tensor:
        # The weights are held fixed, as in reweighted least squares.
        fixed = currents.detach()
        error, slope, weight = self.weighted_errors(fixed, terms)
        return 0.5 * weight * (error - slope * (currents - fixed)).square()

    def weighted_errors(self, currents: Tensor, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """Each sample's error in rates, the slope of tanh there, and the weight of its squared error."""
        error, slope, variance = self._linearize(currents, terms)
        weight = self._robust_weight_(error.square().div_(variance)).div_(variance)
        return error, slope, weight.mul_(terms[2]) if len(terms) == 3 else weight

    def censored_errors(self, currents: Tensor, target: Tensor) -> Tensor:
        """``atanh(d) - z``, where a target that noise could have saturated sets only a bound on ``z``."""
        reach = math.atanh(1 - min(3 * self.noise.conversion, 0.5))
        wanted = target_currents(target, currents.dtype).clamp_(-reach, reach)
        errors = wanted - currents
        return errors.masked_fill_((wanted.abs() >= reach) & (errors * wanted < 0), 0).nan_to_num_()

    def count(self, census: ResidualCensus, currents: Tensor, terms: Terms, weight: Tensor | None = None) -> None:
        """Enter a chunk's residuals in the census from which the noise is estimated."""
        counted = terms[2] if len(terms) == 3 else None
        if weight is not None:
            counted = weight.expand_as(currents) if counted is None else counted * weight
        census.add(currents, terms[0], counted)

    def _linearize(self, currents: Tensor, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """The error in rates, the slope of tanh, and the variance as a share of the largest possible."""
        target, target_current = terms[:2]
        share = self.noise.conversion_share
        # Conversion noise hides how far a current lies beyond this.
        reach = math.atanh(1 - min(max(self.noise.conversion, WORKING_PRECISION), 0.5))
        shift = target_current.clamp(-reach, reach).sub_(currents)
        halfway = torch.add(currents, shift, alpha=0.5)
        signal = _slope_(tanh_(halfway)).square_().mul_(1 - share)
        shift.mul_(signal).div_(signal.add_(share))
        rate = tanh_(torch.add(currents, shift, out=signal))
        error = target - rate
        slope = _slope_(rate)
        error.addcmul_(slope, shift)
        if len(terms) == 3:
            error.mul_(terms[2])
        return error, slope, self.relative_variance(slope)

    def relative_variance(self, slope: Tensor) -> Tensor:
        """A sample's variance where tanh has this slope, as a share of the largest possible."""
        share = self.noise.conversion_share
        return torch.addcmul(slope.new_tensor(share), slope, slope, value=1 - share)

    def _robust_weight_(self, squared_error: Tensor) -> Tensor:
        """Geman and McClure's ``1 / (1 + e^2 / c)^2``."""
        variance = max(self.noise.variance, self.least_outlier_scale**2)
        return squared_error.div_(_OUTLIER_WIDTH * variance).add_(1).square_().reciprocal_()


def _slope_(rate: Tensor) -> Tensor:
    return rate.square_().neg_().add_(1)
