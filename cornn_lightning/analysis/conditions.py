"""Fits each condition's starting state and input, from the states that the model infers in its trials."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from cornn_lightning.analysis.posterior import smoothed_chunks
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.inference import posterior
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.noise import leading_directions
from cornn_lightning.optim.factorisations import eigh

LOCKED_FRAMES = 256
"""Later in a trial, a condition has no input of its own."""
_MOST_AXES = 16


@torch.no_grad()
def fit_conditions(model: DynamicalModel, trials: Trials) -> None:
    """Each is a mean over trials, drawn toward what the conditions share as far as chance explains the rest."""
    groups, network, own = trials.by_condition(), model.network, model.condition_means
    trials = trials.heads(LOCKED_FRAMES)
    states, errors = (torch.cat(part) for part in zip(*_states_and_errors(model, trials), strict=True))
    starts = torch.stack([part[0] for part in states.split(trials.lengths)])
    errors = pad_sequence([part[:-1] for part in errors.split(trials.lengths)], True, torch.nan)
    names, labels = list(groups), trials.labels or []
    members = torch.tensor([[labels[trial.number] == name for name in names] for trial in trials]).to(states)
    inputs = states.new_zeros(len(trials), 0)
    if model.n_inputs:
        inputs = torch.stack([trial.inputs[trial.start : trial.stop].mean(0) for trial in trials]).to(states)
    if isinstance(network, LowRankNetwork):
        own.axes = network.loadings.detach().clone()
        own.starts = _means(starts[:, None], members, inputs)[:, 0] @ own.axes.T + network.baseline
    else:
        own.axes = leading_directions(torch.cat([errors.nanmean(0), states - states.mean(0)]), _MOST_AXES)
        own.starts = _means(starts[:, None], members, inputs)[:, 0]
        starts, errors = starts @ own.axes, errors @ own.axes
    within = starts - members @ (members.T @ starts / members.sum(0).unsqueeze(1))
    sizes, turn = eigh(within.T @ within / max(len(within) - len(names), 1))
    own.spread, own.drive, model.conditions = (
        (turn * sizes.clamp(min=0).sqrt()).T,
        _means(errors, members, inputs),
        names,
    )
    if len(names) == len(trials):  # the conditions' own trials say nothing of what repeats
        own.drive.zero_()


def _states_and_errors(model: DynamicalModel, trials: Trials) -> Iterator[tuple[Tensor, Tensor]]:
    """The state in each frame, and the error of the step from it. At low rank these are the latents'."""
    network = model.network
    if isinstance(network, LowRankNetwork):
        for chunk, latents, rates, *_ in posterior.inferred(model, trials, deconvolve=True):
            goal = network.drive(rates, model.drive(chunk.inputs))
            yield latents, latents.roll(-1, 0) - latents.lerp(goal, float(network.alpha[0]))
        return
    for chunk, rates in smoothed_chunks(model, trials):
        state, light = network.to_state(rates.to(network.dtype)), chunk.light(model.stimulation_delay)
        currents = network.currents_at(state, model.drive(chunk.inputs))
        currents += 0 if light is None else model.stimulation_gain * light
        yield state, state.roll(-1, 0) - network.advance(state, currents)


def _means(values: Tensor, members: Tensor, inputs: Tensor) -> Tensor:
    """``(conditions, frames, axes)`` from ``(trials, frames, axes)``, which is NaN past a trial's end.

    In each frame: the mean of all trials, what follows their mean inputs, and what is left to each condition.
    """
    of_condition = members @ (members.T @ inputs / members.sum(0).unsqueeze(1))
    levels = [members[:, :1] * 0 + 1, of_condition - of_condition.mean(0), members]
    fitted, start = torch.zeros_like(values), 0
    # Until the next trial ends, all frames have the same regression.
    for count in values[..., 0].isfinite().sum(0).unique_consecutive(return_counts=True)[1].tolist():
        frames, seen = slice(start, start + count), values[:, start, 0].isfinite().nonzero()[:, 0]
        left, start = values[seen, frames], start + count
        for design in levels:
            part = torch.einsum("tp,pfa->tfa", design, _weights(design[seen], left))
            fitted[:, frames] += part.mul_(_kept_shares(design[seen], part[seen], left))
            left = left - part[seen]
    return torch.einsum("tc,tfa->cfa", members / members.sum(0), fitted)


def _weights(design: Tensor, values: Tensor) -> Tensor:
    return torch.einsum("pt,tfa->pfa", torch.linalg.pinv(design, rtol=1e-4), values)


def _kept_shares(design: Tensor, explained: Tensor, values: Tensor) -> Tensor | float:
    """James and Stein's factor in each frame: 1 less the share of the explained squares that chance would give."""
    dof = int(torch.linalg.matrix_rank(design, rtol=1e-4))
    if not dof or dof == len(values):
        return 1.0
    chance = (values - explained).square().sum((0, 2)) * dof / (len(values) - dof)
    return (1 - chance / explained.square().sum((0, 2))).nan_to_num(0).clamp(min=0).unsqueeze(1)
