"""Fixed and slow points, after Sussillo and Barak (2013)."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.analysis.linearization import Flow, activity_jacobian
from cornn_lightning.analysis.speed_minima import minimize_speed
from cornn_lightning.analysis.states import constant_inputs, frozen_network, sample_rates
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.errors import ConvergenceWarning, warn
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.optim.settings import non_negative

_FIXED_SPEED = 1e-8
_NEUTRAL = 1e-9  # an eigenvalue this near the unit circle does not attract


@dataclass(frozen=True, eq=False, repr=False)
class FixedPoints:
    """Fixed points, the most often reached first, and then slow points. Index it to take some of them.

    Jacobians and eigenvalues are computed on first use. All numbers are float64.

    Attributes:
        speeds: How far the leaking variable moves in one time constant: the root mean square over neurons,
            in normalised units.
        counts: How many searches ended at each point.
        distances: The root mean square distance, in normalised rates, to the nearest start. A point far from
            all recorded states is an extrapolation.
    """

    speeds: Tensor
    counts: Tensor
    distances: Tensor
    _leaking: Tensor
    _network: Transition
    _measurement: Measurement
    _inputs: Tensor | None
    _frame: float
    _is_nonnegative: bool

    def __len__(self) -> int:
        return len(self.speeds)

    def __getitem__(self, index: Any) -> "FixedPoints":
        rows = torch.arange(len(self), device=self.speeds.device)[index].reshape(-1)
        names = ("speeds", "counts", "distances", "_leaking")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def __repr__(self) -> str:
        return f"FixedPoints({int(self.is_fixed.sum())} fixed, {int((~self.is_fixed).sum())} slow)"

    @property
    def states(self) -> Tensor:
        """``(points, neurons)``, in the user's units, as ``simulate`` shows them."""
        states = self._measurement.decode_leaking(self._leaking, self._network.kind)
        return states.clamp(min=0) if self._is_nonnegative else states

    @property
    def is_fixed(self) -> Tensor:
        """True where the network stands still, and False where it only slows down."""
        return self.speeds < _FIXED_SPEED

    @property
    def is_stable(self) -> Tensor:
        """True for a fixed point to which every small disturbance returns."""
        stable = self.is_fixed
        eigenvalues = self.eigenvalues if stable.all() else self[stable].eigenvalues
        return stable.masked_scatter(stable, (eigenvalues.abs() < 1 - _NEUTRAL).all(1))

    @property
    def n_unstable(self) -> Tensor:
        """How many directions lead away from each point: 1 for a saddle between two attractors."""
        return (self.eigenvalues.abs() > 1 + _NEUTRAL).sum(1)

    @cached_property
    def jacobians(self) -> Tensor:
        """``(points, neurons, neurons)``: the derivative of one step, in the user's units."""
        return activity_jacobian(self._network, self._leaking, self._inputs, self._measurement)

    @cached_property
    def eigenvalues(self) -> Tensor:
        """``(points, modes)``: of one step, the largest modulus first. Neurons set aside add no mode."""
        active = self._measurement.active
        result = self._leaking.new_empty(len(self), int(active.sum()), dtype=torch.complex128)
        for row, state in zip(result, self._leaking, strict=True):
            values = Flow(self._network, state, self._inputs).eigenvalues(active)
            row.copy_(values[values.abs().argsort(descending=True)])
        return result

    @property
    def time_scales(self) -> Tensor:
        """How long each mode takes to shrink or grow e-fold: in seconds if ``dt`` is known, else in frames."""
        return self._frame / self.eigenvalues.abs().log().abs()

    @property
    def periods(self) -> Tensor:
        """Each mode's period, in the unit of :attr:`time_scales`; infinite if it does not oscillate."""
        return 2 * math.pi * self._frame / self.eigenvalues.angle().abs()


@explaining_memory()
@own_precision()
def fixed_points(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    n_starts: int = 256,
    max_speed: float = 0.01,
    merge_distance: float = 0.02,
    max_iter: int = 200,
    seed: int = 0,
) -> FixedPoints:
    """Find where the network stands still, or nearly, by minimising its speed from recorded states.

    Args:
        activity: What ``fit`` takes, or a single state. Searches start from random frames of it, or at low rank
            from the states that the model infers there.
        inputs: One value for each input, held constant; zero if absent.
        n_starts: The searches. A point is found only if one starts near it.
        max_speed: Minima of the speed above this are dropped; see :attr:`FixedPoints.speeds`. With 0, only
            fixed points are kept.
        merge_distance: Two points are one if no normalised rate differs by more than this.
        max_iter: The steps of each search.
        seed: Chooses the frames.
    """
    n_starts, max_iter = positive_integer("n_starts", n_starts), positive_integer("max_iter", max_iter)
    max_speed = max(non_negative("max_speed", max_speed), _FIXED_SPEED)
    merge_distance = non_negative("merge_distance", merge_distance)
    warn_if_unsupported(model, "fixed points")
    network = frozen_network(model, drive := constant_inputs(model, inputs))
    starts = sample_rates(model, activity, n_starts, positive_integer("seed", seed, 0)).double()

    leaking, finished = minimize_speed(network, network.to_state(starts), drive, max_iter)
    if finished.sum() < len(starts) / 2:
        warn(
            f"Only {int(finished.sum())} of {len(starts)} searches reached a minimum in {max_iter} steps, so "
            "points may be missing, or appear twice. Raise max_iter.",
            ConvergenceWarning,
        )
    speeds = Flow(network, leaking, drive).velocity[:, model.measurement.active].square().mean(1).sqrt()
    rates = network.to_rates(leaking)
    counts = _merge(rates, speeds, max_speed, merge_distance)
    distances = torch.cdist(rates, starts).amin(1) / model.measurement.active.sum().sqrt()
    units = copy.deepcopy(model.measurement), drive, model.dt or 1.0, bool(model.is_nonnegative)
    points = FixedPoints(speeds, counts, distances, leaking, network, *units)
    points = points[counts > 0]
    fixed, variance = network.to_rates(points[points.is_fixed]._leaking), starts.var(0, correction=0).sum()
    if len(fixed) == 1 and (fixed - starts.mean(0)).square().sum() < variance / 4:
        warn(
            "The only fixed point is at about the mean of the recording. Any nearly linear model has one there, "
            "so it is no evidence of an attractor."
        )
    return points[(points.counts + n_starts * points.is_fixed).argsort(descending=True, stable=True)]


def _merge(rates: Tensor, speeds: Tensor, max_speed: float, distance: float) -> Tensor:
    """For the slowest point of each cluster, the cluster's size; for every other point, 0."""
    counts = torch.zeros_like(speeds, dtype=torch.long)
    unclaimed = speeds <= max_speed
    while unclaimed.any():
        index = int(speeds.where(unclaimed, torch.inf).argmin())
        same = unclaimed & ((rates - rates[index]).abs().amax(1) <= distance)
        counts[index] = same.sum()
        unclaimed &= ~same
    return counts
