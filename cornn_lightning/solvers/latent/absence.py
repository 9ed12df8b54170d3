"""A start for the rates of neurons that are absent from a trial."""

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Unknowns


def recycled(table: Table, values: Tensor) -> Tensor:
    """Where a neuron is absent, its values from where it is present, so that its range and its shape stay."""
    if table.present is None:
        return values
    order = table.present.argsort(dim=1, descending=True, stable=True)
    ranks = (1 - table.present).cumsum(1).long() % table.present.sum(1, keepdim=True).long().clamp(min=1)
    return values.where(table.present.bool(), values.gather(1, order.gather(1, ranks)))


def regressed(table: Table, rates: Tensor) -> Tensor:
    """Absent rates from the present ones, under one Gaussian for all trials, by expectation and maximisation."""
    if table.present is None:
        return rates
    patterns, which = table.present.bool().unique_consecutive(dim=1, return_inverse=True)
    patterns, merged = patterns.unique(dim=1, return_inverse=True)
    members = [merged[which] == index for index in range(patterns.shape[1])]
    centred = (rates - (mean := table.mean(rates))) * table.present
    grams = [(part := (centred * table.steps)[:, own]).mm(part.T).double() for own in members]
    covariance = torch.stack(grams).sum(0) / table.n_steps
    identity, readouts = torch.eye(len(rates)).to(covariance), list[Tensor]()
    for _ in range(min(max(120 // len(members), 2), 15)):
        total, readouts = torch.zeros_like(covariance), []
        ridged = covariance + identity * (0.03 * covariance.diagonal() + 1e-9)
        for present, own, gram in zip(patterns.T, members, grams, strict=True):
            readout = torch.zeros_like(identity)
            readout[:, present] = torch.linalg.solve(ridged[present][:, present], ridged[present]).T
            total += readout @ gram @ readout.T + table.steps[0, own].sum() * (ridged - readout @ ridged)
            readouts.append(readout)
        covariance = total / table.n_steps
    for own, readout in zip(members, readouts, strict=True):
        centred[:, own] = readout.to(rates) @ centred[:, own]
    return rates.where(table.present.bool(), (centred + mean).clamp(-1, 1))


def follow_network(objective: Objective, at: Unknowns) -> None:
    """Let absent neurons follow the present ones through the network, in place; a pass adds one synapse."""
    table = objective.table
    if table.present is None:
        return
    at.states.mul_(table.present)
    for _ in range(10):
        goal = objective.step_error.steps(at.with_blocks(at.blocks)).goal
        followed = table.through_indicator(goal, (1 - at.alpha).clamp(min=1e-6)).roll(1, 1)
        at.states.copy_(followed.lerp(at.states, table.present))
