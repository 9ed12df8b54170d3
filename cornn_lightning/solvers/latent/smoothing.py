"""At full rank: the rates behind a recording, and its other parts."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trial, Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.windows import fill_missing
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form

_CONTEXT, _VALUES_PER_CHUNK = 128, 2**22


class Parts(NamedTuple):
    """``(frames, neurons)`` in the network's units, and ``(frames, hidden inputs)``."""

    rates: Tensor
    signal: Tensor
    drift: Tensor
    artefact: Tensor
    hidden: Tensor


def decomposed_chunks(model: DynamicalModel, trials: Trials) -> Iterator[tuple[Chunk, Parts]]:
    """Each chunk, with the parts of the frames that it answers for."""
    for chunk in trials.chunks(_CONTEXT, _CONTEXT, max(_VALUES_PER_CHUNK // model.n_neurons, 4 * _CONTEXT)):
        chunk = model.checked_chunk(chunk)
        yield chunk, Parts(*(part[chunk.origins(0)] for part in _parts(model, chunk)))


def table_of(model: DynamicalModel, chunk: Chunk) -> Table:
    activity, inputs, light = chunk.activity, chunk.inputs, chunk.stimulation
    pieces = [
        Trial(activity, inputs, rows.start, rows.stop, piece.trial, piece.first_frame, stimulation=light)
        for piece, rows in chunk.spans()
    ]
    return Table(Trials(pieces), model.measurement, model.alpha.dtype, delay=model.stimulation_delay)


def settled(model: DynamicalModel, table: Table, are_new: bool) -> Problem:
    """The joint problem with the model's weights and the best rates for them.

    If the frames ``are_new`` to the weights, the weights' errors count as more process noise.
    """
    problem = exchange.problem_of(model, table, Form(bias=True, self_connections=True))
    problem.levels.step_variance *= 1 + are_new * float(exchange.observer_of(model).weight_error) ** 0.5 / 4
    problem.find_rates(12)
    return problem


@torch.inference_mode(False)
@torch.no_grad()
@own_precision()
def _parts(model: DynamicalModel, chunk: Chunk) -> Parts:
    if not model.state_estimate.has_memory:
        rates = fill_missing(model.measurement.encode(chunk.activity), chunk.before)
        return Parts(rates, rates, 0 * rates, 0 * rates, rates[:, :0])
    table = table_of(model, chunk)
    if isinstance(model.state_estimate, Observer):
        problem = settled(model, table, are_new=True)
        at, (signal, drift, _) = problem.at, problem.objective.misfit.traces(problem.at)
        drift = 0 * signal if drift is None else drift + signal * problem.objective.misfit.fading(at)
        found, hidden = [at.rates, signal, drift, at.artefact_loadings @ at.artefacts], at.hidden
    else:
        signal, _ = table.smoothed(table.best_width())
        found, hidden = [signal, signal, 0 * signal, 0 * signal], signal[:0]
    whole = signal.new_zeros(4, len(chunk.activity), model.n_neurons)
    whole[..., model.measurement.active] = torch.stack([part.T[table.columns] for part in found])
    return Parts(whole[0], whole[1], whole[2], whole[3], hidden.T[table.columns])
