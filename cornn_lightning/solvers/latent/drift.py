"""Each neuron's slow baseline, which is solved for exactly whenever the misfit is evaluated."""

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from torch import Tensor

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
        self.basis, count = torch.stack([1 - rise, rise]), table.length // KNOT_SPACING
        products = torch.stack([(1 - rise) ** 2, rise**2, rise * (1 - rise)], dim=1)
        left, right, across = (weights.reshape(len(weights), count, -1) @ products).double().cpu().numpy().T
        slope = sparse.diags(table.durations.double().cpu().numpy() ** -0.5) @ sparse.diags(
            [-1.0, 1.0], [0, 1], shape=(count, count + 1)
        )
        bend = smoothness / KNOT_SPACING * (slope.tocsr()[1:] - slope.tocsr()[:-1])
        prior = slope.T @ slope + bend.T @ bend
        # All neurons' matrices, one after another along the diagonal.
        bands = np.stack([np.pad(prior.diagonal(lag), (0, lag))[: count + 1] for lag in range(3)])[:, None]
        bands = bands / variance.double().cpu().numpy()
        bands[0] = bands[0] * (1 + 1e-12) + 1e-9
        bands[0, :, :-1] += left.T
        bands[0, :, 1:] += right.T
        # They are equal for a lone sample, and rounding must not make the matrix indefinite.
        bands[1, :, :-1] += np.minimum(across, np.sqrt(left * right)).T
        self.factor = cholesky_banded(bands.reshape(3, -1), lower=True, check_finite=False)

    def solve(self, weighted: Tensor) -> Tensor:
        """The likeliest drift ``(neurons, columns)`` in values that are given times their weights."""
        ends = (weighted.reshape(len(weighted), -1, KNOT_SPACING) @ self.basis.T).double().cpu().numpy()
        sums = np.pad(ends[..., 0], ((0, 0), (0, 1))) + np.pad(ends[..., 1], ((0, 0), (1, 0)))
        knots = cho_solve_banded((self.factor, True), sums.ravel(), check_finite=False).reshape(sums.shape)
        return (torch.from_numpy(knots).to(weighted).unfold(1, 2, 1).contiguous() @ self.basis).flatten(1)
