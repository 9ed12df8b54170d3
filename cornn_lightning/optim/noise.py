"""Estimates of the input and conversion noise from a fit's residuals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.optim.losses import WORKING_PRECISION

_CURRENT_BINS, _CURRENT_BIN_WIDTH = 32, 0.25
_ERROR_BINS, _LOG_ERROR_RANGE = 96, (-20.0, 4.0)
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


class Noise(NamedTuple):
    """Standard deviations of the noise before and after the tanh."""

    input: float
    conversion: float

    @property
    def variance(self) -> float:
        """The variance of a target at zero current, where it is largest."""
        return self.input**2 + self.conversion**2

    @property
    def conversion_share(self) -> float:
        """The part of :attr:`variance` that is conversion noise."""
        return self.conversion**2 / self.variance


class ResidualCensus:
    """Counts residuals by size and by current. Counts add up over chunks and over processes."""

    def __init__(self, n_neurons: int, device: torch.device) -> None:
        sampled = min(n_neurons, 48)
        self._sampled = torch.arange(sampled, device=device) * n_neurons // sampled
        self.counts = torch.zeros(_CURRENT_BINS, _ERROR_BINS, dtype=torch.float64, device=device)

    def add(self, currents: Tensor, target: Tensor, observed: Tensor | None = None) -> None:
        """Count a chunk; ``observed`` is how much each sample counts."""
        currents, target = currents[:, self._sampled], target[:, self._sampled]
        low, high = _LOG_ERROR_RANGE
        size = (target - currents.tanh()).abs_().log_().sub_(low).mul_(_ERROR_BINS / (high - low))
        row = currents.abs_().div_(_CURRENT_BIN_WIDTH).clamp_(max=_CURRENT_BINS - 1).floor_()
        cell = size.clamp_(0, _ERROR_BINS - 1).floor_().add_(row, alpha=_ERROR_BINS).nan_to_num_().long()
        weights = None if observed is None else observed[:, self._sampled].flatten()
        self.counts += cell.flatten().bincount(weights, minlength=self.counts.numel()).view_as(self.counts)

    def estimate(self, inflation: float = 1.0) -> tuple[Noise, float] | None:
        """Fit ``s^2 input^2 + conversion^2`` to the median residual at each slope ``s``.

        Args:
            inflation: How much larger the noise is than the residuals, which the fit has shrunk.

        Returns:
            The noise and the mean weight that it gives a sample, or ``None`` if nothing was counted.
        """
        counts = self.counts.cpu()
        totals = counts.sum(1)
        if not totals.any():
            return None
        occupied = totals > 0
        counts, mass = counts[occupied], totals[occupied] / totals.sum()
        centres = (torch.arange(_CURRENT_BINS, dtype=torch.float64)[occupied] + 0.5) * _CURRENT_BIN_WIDTH
        slope_squared = centres.cosh() ** -4
        log_sd = _log_medians(counts) + math.log(inflation / _MEDIAN_OF_ABSOLUTE_NORMAL)

        shares = torch.linspace(-30, 6, 181, dtype=torch.float64).sigmoid().unsqueeze(1)
        offsets = log_sd - 0.5 * ((1 - shares) * slope_squared + shares).log()
        levels = offsets @ mass
        best = int(((offsets - levels.unsqueeze(1)).square() @ mass).argmin())
        level, share = math.exp(levels[best]), float(shares[best])
        noise = Noise(max(level * math.sqrt(1 - share), 1e-4), max(level * math.sqrt(share), WORKING_PRECISION))
        share = noise.conversion_share
        return noise, float(mass @ (slope_squared / ((1 - share) * slope_squared + share)))


def _log_medians(counts: Tensor) -> Tensor:
    """The median of each histogram, interpolated within its bin."""
    half = counts.sum(1, keepdim=True) / 2
    filled = ((half - (counts.cumsum(1) - counts)) / counts.clamp(min=1e-9)).clamp(0, 1).sum(1)
    low, high = _LOG_ERROR_RANGE
    return low + filled * (high - low) / _ERROR_BINS
