"""Each neuron's slow baseline, which is solved for exactly whenever the misfit is evaluated."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from cornn_lightning.optim.banded import Pentadiagonal
from cornn_lightning.solvers.latent.table import KNOT_SPACING, Table


def drift_spectrum(frequencies: Tensor, variance: Tensor | float, smoothness: Tensor | float) -> Tensor:
    """``v / (w^2 (1 + (smoothness w)^2))``: a random walk, smoothed over so many columns.

    It ends where the knots can no longer follow.
    """
    variance = variance / (1 + (frequencies * KNOT_SPACING / torch.pi) ** 8)
    return variance / (frequencies.square() * (1 + (smoothness * frequencies).square()) + 1e-12)


class Drift:
    """A line through knots, with the prior of :func:`drift_spectrum`. Its posterior precision is banded.

    Args:
        table: Between its trials the drift goes on, for as long as the table says that they are apart.
        weights: ``(neurons, columns)``: the precision of each sample; 0 where nothing was seen.
        variance: ``(neurons, 1)``.
        smoothness: In columns.
    """

    def __init__(self, table: Table, weights: Tensor, variance: Tensor, smoothness: float) -> None:
        rise = torch.arange(KNOT_SPACING).to(weights) / KNOT_SPACING
        self.basis = torch.stack([1 - rise, rise])
        products = torch.stack([(1 - rise) ** 2, rise**2, rise * (1 - rise)], dim=1)
        left, right, across = (weights.reshape(len(weights), -1, KNOT_SPACING) @ products).double().unbind(2)
        slope = table.durations.double().rsqrt()
        bend = smoothness / KNOT_SPACING * torch.stack([slope[:-1], -slope[:-1] - slope[1:], slope[1:]])
        bands = (_gram_bands(torch.stack([-slope, slope])) + _gram_bands(bend))[:, None] / variance
        bands[0] = bands[0] * (1 + 1e-12) + 1e-9 + pad(left, (0, 1)) + pad(right, (1, 0))
        # They are equal for a lone sample, and rounding must not make the matrix indefinite.
        bands[1, :, :-1] += across.minimum((left * right).sqrt())
        self.precision = Pentadiagonal(bands)

    def solve(self, weighted: Tensor) -> Tensor:
        """The likeliest drift ``(neurons, columns)`` in values that are given times their weights."""
        left, right = (weighted.reshape(len(weighted), -1, KNOT_SPACING) @ self.basis.T).double().unbind(2)
        knots = self.precision.solve(pad(left, (0, 1)) + pad(right, (1, 0)))
        return (knots.to(weighted).unfold(1, 2, 1).contiguous() @ self.basis).flatten(1)


def _gram_bands(stencil: Tensor) -> Tensor:
    """The three upper bands of ``D^T D``, where row ``i`` of ``D`` has ``stencil[:, i]`` from column ``i`` on."""
    width, rows = stencil.shape
    bands = stencil.new_zeros(3, rows + width - 1)
    for first in range(width):
        bands[: width - first, first : first + rows] += stencil[first] * stencil[first:]
    return bands
