"""The rates behind a recording, from the frames on both sides of each moment."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.checks import check_finite
from cornn_lightning.data.chunk import Chunk, as_chunk
from cornn_lightning.data.trials import Layout, Trial, Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.windows import fill_missing
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form

_CONTEXT, _VALUES_PER_CHUNK = 128, 2**22
_ROUNDS, _ITERATIONS = 2, 12


@torch.inference_mode(False)
@torch.no_grad()
@own_precision()
def smooth(model: DynamicalModel, activity: Any, inputs: Any = None, *, deconvolve: bool = False) -> Any:
    """The estimated noise-free activity, in the user's units and laid out as ``activity``. Gaps are filled.

    It uses later frames too, so it is no forecast. A model of the noise lets the network say what is signal. The
    filtered model takes local means, and the exact one returns the recording.

    Args:
        activity: What ``fit`` takes.
        inputs: Needed if the model has inputs.
        deconvolve: Give the rates themselves, without the blur of a calcium indicator.
    """
    trials = Trials.build(activity, inputs, least_frames=1)
    parts = [
        model.measurement.decode(rates.to(chunk.activity.dtype))
        for chunk, rates in smoothed_chunks(model, trials, deconvolve)
    ]
    return Layout(activity, trials).restore(torch.cat(parts))


def smoothed_chunks(
    model: DynamicalModel, trials: Trials, deconvolve: bool = True
) -> Iterator[tuple[Chunk, Tensor]]:
    """Each chunk, with the network's rates at the frames that it answers for."""
    for chunk in trials.chunks(_CONTEXT, _CONTEXT, max(_VALUES_PER_CHUNK // model.n_neurons, 4 * _CONTEXT)):
        chunk = as_chunk(chunk, model.n_neurons, model.n_inputs).to(model.alpha.device)
        check_finite(chunk)
        if model.state_estimate.has_memory:
            rates = _denoised(model, chunk, deconvolve)
        else:
            rates = fill_missing(model.measurement.encode(chunk.activity), chunk.before)
        yield chunk, rates[chunk.origins(0)]


def table_of(model: DynamicalModel, chunk: Chunk) -> Table:
    pieces = [
        Trial(chunk.activity, chunk.inputs, rows.start, rows.stop, piece.trial, piece.first_frame)
        for piece, rows in chunk.spans()
    ]
    return Table(Trials(pieces), model.measurement, model.alpha.dtype)


def settled(model: DynamicalModel, table: Table, are_new: bool) -> Problem:
    """The joint problem with the model's weights and the best rates for them.

    If the frames ``are_new`` to the weights, the weights' errors count as more process noise.
    """
    problem = exchange.problem_of(model, table, Form(bias=True, self_connections=True))
    problem.levels.step_variance *= 1 + are_new * float(exchange.observer_of(model).weight_error) ** 0.5 / 4
    for _ in range(_ROUNDS):
        problem.settle_rates(_ITERATIONS)
    return problem


def _denoised(model: DynamicalModel, chunk: Chunk, deconvolve: bool) -> Tensor:
    table, kept = table_of(model, chunk), float(model.measurement.indicator)
    if isinstance(model.state_estimate, Observer):
        shown = settled(model, table, are_new=True).at.rates
        shown = shown if deconvolve else model.measurement.response(table.through_indicator(shown, kept))
    else:
        shown, _ = table.smoothed(table.best_width())
    rates = shown.new_zeros(len(chunk.activity), model.n_neurons)
    rates[:, model.measurement.active] = shown.T[table.columns]
    return rates
