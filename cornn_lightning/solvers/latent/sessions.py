"""Each session's own gains, offsets and noise in the joint fit."""

from dataclasses import replace

import torch
from torch import Tensor

from cornn_lightning.optim.descent import Descent
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.snapshot import Snapshot
from cornn_lightning.solvers.latent.table import Table

_ITERATIONS = 4
_SPREAD, _LARGEST = 0.1, 0.3  # of a stretch or a shift in one round


def _sums(table: Table, values: Tensor) -> Tensor:
    """``(neurons, sessions)``."""
    return table.ranks.total(torch.stack([values[:, columns].sum(1) for columns in table.sessions.values()], 1))


def _spread(table: Table, values: Tensor) -> Tensor:
    """From ``(neurons, sessions)`` to ``(neurons, columns)``."""
    widths = [columns.stop - columns.start for columns in table.sessions.values()]
    return values.repeat_interleave(table.columns.new_tensor(widths), 1)


def relative_noise(table: Table) -> Tensor | float:
    """``(neurons, columns)``: each session's noise variance over the neuron's mean one, by second differences."""
    if len(table.sessions) < 2 or table.measurement.counts:
        return 1.0
    bends, seen = table.second_differences()
    squares, counts = _sums(table, bends.square_()), _sums(table, seen.expand_as(bends))
    ratio = squares / counts * counts.sum(1, keepdim=True) / squares.sum(1, keepdim=True)
    return _spread(table, ratio.nan_to_num(1).clamp(0.03, 30))


def refit_units(objective: Objective, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
    """Bring the sessions to their likeliest units, ``x + stretch (x - mean) + shift``, in place.

    A wrong unit is shared out between the two errors. Under faint noise the states follow the samples, and it
    shows in the steps; under strong noise they follow the network, and it shows in the misfit. Each part is undone
    where it shows. A neuron's stretches sum to zero over its frames, as do its shifts; what its sessions share is
    left to its own gain and offset.

    Returns:
        The factor and the addend that were applied to the table, each ``(neurons, sessions)``.
    """
    table = objective.table
    to_states, shift = _by_misfit(table, snapshot)
    factor, addend = _by_steps(objective, snapshot)
    factor, addend = factor * to_states, factor * shift + addend
    table.recorded.mul_(_spread(table, factor)).add_(_spread(table, addend)).mul_(table.seen)
    return factor, addend


def _by_misfit(table: Table, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
    """The change of the samples that undoes their regression on the fitted traces, and takes up the mean drift."""
    (signal, drift, residual), seen = snapshot.traces, table.seen.expand_as(table.recorded)
    counts = _sums(table, seen)
    mean = _sums(table, signal * seen) / counts.clamp(min=1)
    centred = (signal - _spread(table, mean)).mul_(seen)
    squares, noise = _sums(table, centred.square()), table.mean(residual.square())
    inverse = (counts > 0) / (torch.stack([squares, counts]) + noise / _SPREAD**2 + 1e-12)
    offsets = residual if drift is None else residual - drift * seen
    gradient = torch.stack([_sums(table, residual * centred), _sums(table, offsets)])
    stretch, shift = _balanced(gradient, inverse, counts).clamp(-_LARGEST, _LARGEST)
    return 1 + stretch, shift - stretch * mean


def _by_steps(objective: Objective, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
    """Change the states, in place, to the units in which the steps fit best."""
    table, at, variance = objective.table, snapshot.at, objective.levels.step_variance
    weight = (table.steps if table.present is None else table.steps * table.present).expand_as(at.states)
    counts = _sums(table, weight)
    mean = _sums(table, at.states * weight) / counts.clamp(min=1)
    centred = at.states - _spread(table, mean)
    downstream = snapshot.visibility * (at.weights[:, : len(variance)].square().T @ (snapshot.reach / variance))
    own_steps = (centred.roll(-1, 1) - (1 - at.alpha) * centred).square_() / variance
    curvature = torch.stack(
        [
            _sums(table, (own_steps + downstream * centred.square()) * weight),
            counts * (at.alpha.square() / variance + downstream),
        ]
    )
    inverse = (counts > 0) / (curvature + _SPREAD**-2)

    def states(change: Tensor) -> Tensor:
        stretch, shift = (_spread(table, part) for part in change.view_as(inverse))
        return shift.addcmul_(stretch, centred).add_(at.states)

    def step_error(change: Tensor) -> tuple[Tensor, Tensor]:
        by = at.with_blocks([torch.zeros_like(block) for block in at.blocks])
        value = objective.step_error.add_gradient(replace(at, states=states(change)), by)
        gradient = torch.stack([_sums(table, by.states * centred), _sums(table, by.states)])
        return table.ranks.total(value), gradient.flatten()

    def projected(gradient: Tensor) -> Tensor:
        return _balanced(gradient.view_as(inverse), inverse, counts).flatten()

    change = Descent().run(step_error, torch.zeros_like(inverse).flatten(), projected, _ITERATIONS)
    stretch, shift = change.clamp_(-_LARGEST, _LARGEST).view_as(inverse)
    at.states.copy_(states(change))
    return 1 + stretch, shift - stretch * mean


def _balanced(gradient: Tensor, inverse: Tensor, counts: Tensor) -> Tensor:
    """Newton's step for a diagonal Hessian, among those that sum to zero over each neuron's frames."""
    step, normal = gradient * inverse, counts * inverse
    excess = (step * counts).sum(2, keepdim=True) / (normal * counts).sum(2, keepdim=True).clamp(min=1e-30)
    return step - excess * normal
