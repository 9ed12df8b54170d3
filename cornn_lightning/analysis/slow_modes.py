"""The functions of the state that change most slowly along some paths (time-lagged components, on radial bases).

They do not depend on how the paths are bent in the space of the neurons. On a ring the first two are a cosine and
a sine, and with ``k`` deep wells the first ``k - 1`` are far slower than the rest, and flat within each well.
"""

import math

import torch
from torch import Tensor

from cornn_lightning.optim.factorisations import eigh

_CENTRES, _POINTS = 40, 5000
_SECTORS = 16
INSIDE = 0.07
"""The share of the states that may lie within half of a ring's radius. In a Gaussian cloud it is 0.16."""


class SlowModes:
    """Of paths ``(samples, coordinates)`` of these lengths, end to end. Call it on states for their modes.

    Attributes:
        times: How many samples each mode lasts, the slowest first.
    """

    def __init__(self, paths: Tensor, lengths: list[int]) -> None:
        self._centres = _centres(paths[:: max(len(paths) // _POINTS, 1)])
        self._width = 2 * torch.cdist(paths, self._centres).amin(1).square().mean() + 1e-12
        bases = self._bases(paths)
        self._mean, is_step = bases.mean(0), torch.cat([torch.arange(length) < length - 1 for length in lengths])
        now, later = ((part - self._mean)[is_step.to(paths.device)] for part in (bases, bases.roll(-1, 0)))
        sizes, axes = eigh((now.T @ now + later.T @ later) / (2 * len(now) or 1))
        white = (axes * sizes.rsqrt())[:, sizes > 1e-4 * sizes[-1] + 1e-12]
        kept, turn = eigh(white.T @ (now.T @ later + later.T @ now) @ white / (2 * len(now) or 1))
        self.times, self._weights = -1 / kept.flip(0).clamp(1e-3, 1 - 1e-9).log(), white @ turn.flip(1)

    def _bases(self, states: Tensor) -> Tensor:
        return (-torch.cdist(states, self._centres).square() / self._width).softmax(1)

    def __call__(self, states: Tensor) -> Tensor:
        """Each mode has the mean 0 and the variance 1 on the paths."""
        return (self._bases(states) - self._mean) @ self._weights


def _centres(points: Tensor) -> Tensor:
    """They cover the cloud evenly, however dense it is."""
    centres = points[:1]
    for _ in range(_CENTRES - 1):
        centres = torch.cat([centres, points[torch.cdist(points, centres).amin(1).argmax(), None]])
    for _ in range(4):  # of Lloyd's steps
        counts = (nearest := torch.cdist(points, centres).argmin(1)).bincount(minlength=len(centres))
        centres = (torch.zeros_like(centres).index_add_(0, nearest, points) / counts.unsqueeze(1))[counts > 0]
    return centres


class Loop:
    """The plane of the two slowest modes of some paths, about the middle of their range."""

    def __init__(self, paths: Tensor, lengths: list[int]) -> None:
        self._modes, self._middle, self._radius = SlowModes(paths, lengths), 0j, 1.0
        plane = torch.view_as_real(self(paths))
        self._middle = complex(*plane.quantile(plane.new_tensor([0.02, 0.98]), dim=0).mean(0).tolist())
        self._radius = max(float(self(paths).abs().median()), 1e-9)
        self._paths = paths

    def __call__(self, states: Tensor) -> Tensor:
        """Complex places, whose usual size is 1."""
        plane = torch.nn.functional.pad(self._modes(states), (0, 2))
        return (torch.complex(plane[:, 0], plane[:, 1]) - self._middle) / self._radius

    def ring(self) -> Tensor | None:
        """The mean state in each sector, if the paths go through all, avoid the middle, and vary mostly so."""
        states = self._paths[self(self._paths).abs() >= 0.5]
        sectors = ((self(states).angle() / (2 * math.pi)) % 1 * _SECTORS).long().clamp(max=_SECTORS - 1)
        if len(states) < (1 - INSIDE) * len(self._paths) or sectors.bincount(minlength=_SECTORS).min() < 3:
            return None
        ring = torch.stack([states[sectors == sector].mean(0) for sector in range(_SECTORS)])
        return (
            ring if torch.cdist(self._paths, ring).amin(1).square().mean() < self._paths.var(0).sum() / 2 else None
        )
